"""The results of refitting, kept beside their fit in the folder ``checks`` so that every later report shows them."""

import warnings
from pathlib import Path

import xarray as xr

from lattraj.derived.forecasting.scenarios import fit_digest
from lattraj.errors import LattrajWarning
from lattraj.fitting import Fit
from lattraj.fitting.files import write_bytes
from lattraj.netcdf import netcdf_image

_FILES = {"priors": "priors.nc", "state order": "state_order.nc"}


def save_sensitivity(result: xr.Dataset, folder: str | Path) -> Path:
    file = Path(folder, "checks", _FILES[result.attrs["kind"]])
    write_bytes(file, netcdf_image(result))
    return file


def load_sensitivity(folder: str | Path, fit: Fit) -> list[xr.Dataset]:
    """The saved results for this fit. Damaged files and those of another fit are skipped with a warning."""
    results = []
    for file in filter(Path.is_file, (Path(folder, "checks", name) for name in _FILES.values())):
        try:
            result = xr.load_dataset(file, engine="h5netcdf")
            problem = "was made from another fit" if fit.limitation or result.attrs["fit"] != fit_digest(fit) else ""
        except (OSError, KeyError, ValueError, RuntimeError):
            problem = "is damaged"
        if problem:
            warnings.warn(f"Skipped {file}, which {problem}. Run that check again.", LattrajWarning, stacklevel=2)
        else:
            results.append(result)
    return results
