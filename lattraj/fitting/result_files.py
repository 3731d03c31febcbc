"""Writing that either happens whole or not at all."""

import re
from contextlib import suppress
from pathlib import Path

from lattraj.errors import InputError
from lattraj.study.partials import remove_partials
from lattraj.study.writing import atomic_path

_RESULTS = (
    *("report.html", "methods.txt", "transitions.csv", "transitions.nc", "durations.nc"),
    *("errors.csv", "true_states.csv"),
    *("drivers.nc", "drivers.csv", "drivers-transitions.csv", "drivers-responses.csv", "drivers-sources.csv"),
    "drivers-odds.csv",
    *("checks/priors.nc", "checks/state_order.nc"),
)
_SCENARIO_TABLES = ("-cover.csv", "-transitions.csv", "-changes.csv", "-values.csv")
_TRIALS = ("comparison.csv", "horizons.csv", "cover.csv", "settings.json")


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    """Replace a file atomically. A failure leaves the old file as it was, and nothing beside it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as partial:
            partial.write_bytes(content)
        remove_partials([path])
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error


def remove_results(folder: Path, *, keep_trials: bool) -> None:
    """Remove what lattraj derived from a fit that has been replaced, whole or in part. Other files stay."""
    # A scenario's first file is NAME.nc, which a killed run leaves as .NAME.XXXXXXXX.partial.nc
    scenarios = [re.sub(r"^\.(.+)\.\w{8}\.partial$", r"\1", file.stem) for file in folder.glob("scenarios/*.nc")]
    names = [f"scenarios/{name}{end}" for name in scenarios for end in (".nc", *_SCENARIO_TABLES)]
    files = [folder / name for name in (*_RESULTS, *names)] + list(folder.glob("maps/*.map.json"))
    if not keep_trials:
        files += [*folder.glob("auto/forecasts/*.npz"), *(folder / "auto" / name for name in _TRIALS)]
    remove_partials(files)
    for file in files:
        file.unlink(missing_ok=True)
    for name in ("scenarios", "maps", "checks", "auto/forecasts", "auto"):
        with suppress(OSError):
            (folder / name).rmdir()
