"""Fits of training studies, side by side, each made only once."""

import hashlib
import io
import json
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lattraj.derived.analysis.validation.forecasts import Forecast, forecast
from lattraj.derived.analysis.validation.holdout import Fold
from lattraj.errors import InputError, LattrajWarning
from lattraj.fitting.parallel import run_tasks
from lattraj.fitting.result_files import write_bytes
from lattraj.fitting.running.progress import Display

SHORT = {"chains": 1, "tune": 100, "draws": 150}
"""The fits of a backtest, whose scores settle long before R-hat does."""

_SETTINGS_FILE = "settings.json"
_SETTINGS = ("draws", "tune", "chains", "seed", "sampler", "holdout", "folds", "cuts", "horizon")

type Task = tuple[Any, Fold]
"""A model, as `fit` takes it, and a fold."""


@dataclass(eq=False)
class Refits:
    """Fits with the ``options`` of `fit`, and their forecasts.

    With ``keep_fits``, each fit has its checkpoints and its file under ``folder``, unless it runs on a cluster.
    Otherwise the models are shipped ones, and only their forecasts are kept: in memory, and in ``folder`` to resume.
    """

    options: dict[str, Any]
    folder: Path | None = None
    client: Any = None
    cores: int | None = None
    progressbar: bool = True
    keep_fits: bool = False
    short: bool = False
    """Whether the chains are not meant to converge, so that there is no warning of it."""
    _made: dict[str, Forecast | InputError] = field(default_factory=dict, init=False)

    def forecasts(self, tasks: Sequence[Task]) -> list[Forecast]:
        """The forecast of each task. Raises the error of a model that refuses its study."""
        results = self.attempts(tasks)
        for result in results:
            if isinstance(result, InputError):
                raise result
        return [result for result in results if isinstance(result, Forecast)]

    def attempts(self, tasks: Sequence[Task]) -> list[Forecast | InputError]:
        """The same, with such an error in the place of its forecast."""
        keys = [self._key(*task) for task in tasks]
        waiting = {key: task for key, task in zip(keys, tasks, strict=True) if not self._recall(key)}
        # The largest go first, so that no core is left with one at the end.
        order = sorted(waiting, key=lambda key: -len(waiting[key][1].training.cell_state))
        options = dict(self.options)
        folder = self.folder if self.keep_fits else None
        short = self.short
        alone = len(order) == 1
        trial = not self.keep_fits
        if folder is None or (self.client is not None and not alone):  # A cluster need not see this machine's disk.
            if options.get("resume") and folder is not None:
                warnings.warn("Folds on a cluster keep no checkpoints, so they start again.", LattrajWarning, 2)
            folder = None
            options = {key: value for key, value in options.items() if key not in ("resume", "overwrite")}

        def refit(key: str, where: dict[str, Any]) -> Forecast | InputError:
            model, fold = waiting[key]
            sampler = {"sampler": trial_sampler(model, options.get("sampler", "auto"))} if trial else {}
            return _refit(model, fold, folder, short, options | where | sampler)

        with Display(self.progressbar and not alone) as display:

            def finished(position: int, result: Forecast | InputError) -> None:
                self._keep(order[position], result)
                model, fold = waiting[order[position]]
                name = f"{model}, " if isinstance(model, str) else ""
                display.say(f"{sum(key in self._made for key in order)} of {len(order)} fits made ({name}{fold.name}).")

            if alone:
                where = {"client": self.client, "cores": self.cores, "progressbar": self.progressbar}
                finished(0, refit(order[0], where))
            elif order:
                display.say(f"Making {len(order)} {'short fits' if short else 'fits'} of training data.")
                where = {"client": self.client, "cores": self.cores, "finished": finished}
                run_tasks(partial(refit, where={"cores": 1, "progressbar": False}), order, **where)
        return [self._made[key] for key in keys]

    def _key(self, model: Any, fold: Fold) -> str:
        if self.keep_fits:
            return fold.name
        from lattraj.model import model_source

        settings = sorted(item for item in self.options.items() if item[0] not in ("resume", "overwrite"))
        inputs = (
            version("lattraj"),
            model_source(model),
            fold.study.fingerprint(),
            fold.training.fingerprint(),
            settings,
        )
        return f"{model}-{fold.name}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}"

    def _recall(self, key: str) -> bool:
        if key not in self._made and self.folder and not self.keep_fits and self.options.get("resume"):
            try:
                with np.load(self.folder / f"{key}.npz") as saved:
                    small = (saved[name].tolist() for name in ("draws", "converged", "notes"))
                    self._made[key] = Forecast(saved["probability"], saved["cover"], *small)
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                return False
        return key in self._made

    def _keep(self, key: str, result: Forecast | InputError) -> None:
        self._made[key] = result
        if self.folder and not self.keep_fits and isinstance(result, Forecast):
            np.savez(buffer := io.BytesIO(), **asdict(result))
            write_bytes(self.folder / f"{key}.npz", buffer.getvalue())


def recalled(folder: str | Path | None, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with those that a resumed run leaves out as `recorded` kept them."""
    if folder is None or not options.get("resume"):
        return options
    try:
        earlier = dict(json.loads(Path(folder, _SETTINGS_FILE).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return options
    given = {name for name, value in options.items() if value not in (None, "auto")}
    return options | {name: value for name, value in earlier.items() if name not in given and value is not None}


@contextmanager
def recorded(folder: str | Path | None, options: dict[str, Any]) -> Iterator[None]:
    """Keep the settings of a run, unless it refuses them. A new run drops the forecasts of any earlier one's trials."""
    if folder is None:
        yield
        return
    file = Path(folder, _SETTINGS_FILE)
    settings = {name: options.get(name) for name in _SETTINGS}
    earlier = file.read_bytes() if file.is_file() else None
    write_bytes(file, json.dumps(settings, default=int).encode())
    for trial in () if options.get("resume") else Path(folder).glob("forecasts/*.npz"):
        trial.unlink()
    try:
        yield
    except InputError:
        file.unlink() if earlier is None else write_bytes(file, earlier)
        raise


def short_sampling(options: dict[str, Any]) -> dict[str, Any]:
    """The options for the trials of the model "auto": no longer than the user's, and seeded so that they repeat."""
    lengths = {name: most if options.get(name) is None else min(most, options[name]) for name, most in SHORT.items()}
    return lengths | {"seed": options.get("seed") or 0, "sampler": options.get("sampler", "auto")}


def trial_sampler(model: str, asked: str) -> str:
    """As a candidate of "auto", the Markov chain takes Laplace's method. No other way is forced on a model."""
    if model in ("markov", "chain"):
        return "laplace" if asked == "auto" or (model == "chain" and asked != "nuts") else asked
    return "auto" if asked == "laplace" else asked


def _takes_laplace(model: Any, fold: Fold, options: dict[str, Any]) -> bool:
    from lattraj.fitting.identity import resolve_model
    from lattraj.model.graph.structure import is_stick_breaking

    sampler = options.get("sampler", "auto")
    return sampler == "laplace" or (sampler == "auto" and not is_stick_breaking(resolve_model(model, fold.training)[1]))


def _refit(model: Any, fold: Fold, folder: Path | None, short: bool, options: dict[str, Any]) -> Forecast | InputError:
    from lattraj import fitting

    if options.get("seed") is not None:
        options = options | {"seed": options["seed"] + fold.number}
    with warnings.catch_warnings(record=True, action="always", category=LattrajWarning) as caught:
        try:
            if short and options.get("draws") == SHORT["draws"] and _takes_laplace(model, fold, options):
                options = options | {"draws": None}  # Fewer would save little time, and add noise to the scores.
            fit = fitting.fit(fold.training, model=model, out=folder and folder / fold.name, **options)
            result = forecast(fit, fold)
        except InputError as error:
            return error
    said = dict.fromkeys(str(warning.message) for warning in caught or [] if warning.category is LattrajWarning)
    result.notes.extend(text for text in said if not (short and text.startswith(("Not converged", "Approximate"))))
    return result
