"""Results that are kept beside their fit, so that every later report shows them."""

import io
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from lattraj.errors import LattrajWarning
from lattraj.fitting import Fit
from lattraj.fitting.draws import fit_digest
from lattraj.fitting.result_files import write_bytes
from lattraj.netcdf import netcdf_image, read_dataset

_FILES = {"priors": "checks/priors.nc", "state order": "checks/state_order.nc"}
_FILES |= {kind: f"{kind}.nc" for kind in ("drivers", "transitions", "durations")}


def save_result(result: xr.Dataset, folder: str | Path) -> Path:
    """Save a result of `prior_sensitivity`, `order_sensitivity`, `drivers`, `transitions` or `durations`."""
    file = Path(folder, _FILES[result.attrs["kind"]])
    write_bytes(file, netcdf_image(result))
    return file


def save_figure(figure: Any, file: Path) -> None:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
    write_bytes(file, picture.getvalue())


def load_results(folder: str | Path, fit: Fit, *kinds: str) -> list[xr.Dataset]:
    """The saved results for this fit. Damaged files and those of another fit are skipped with a warning."""
    results = []
    for file in filter(Path.is_file, (Path(folder, _FILES[kind]) for kind in kinds)):
        try:
            result = read_dataset(file)
            problem = "was made from another fit" if fit.limitation or result.attrs["fit"] != fit_digest(fit) else ""
        except (OSError, KeyError, ValueError, RuntimeError):
            problem = "is damaged"
        if problem:
            warnings.warn(f"Skipped {file}, which {problem}. Run its command again.", LattrajWarning, stacklevel=2)
        else:
            results.append(result)
    return results


def outdated_note(result: xr.Dataset) -> str:
    """A warning of a saved result whose hectares took no account of the sampling design."""
    if not result.attrs.get("area") or "strata" in result.attrs:
        return ""
    return (
        "These hectares are of lattraj 0.3.0, and can be far off where the plots' weights or regions differ. Run the "
        "command again."
    )
