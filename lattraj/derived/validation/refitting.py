"""Forecasts of held-out visits, scored against a Markov chain and persistence."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from lattraj.derived.forecasting.effects import require_portable
from lattraj.derived.forecasting.yearly_tables import whole_number
from lattraj.derived.validation import scores
from lattraj.derived.validation.baselines import BASELINES, baselines
from lattraj.derived.validation.forecasts import forecast
from lattraj.derived.validation.holdout import Fold, Holdout, default_holdout, split
from lattraj.errors import InputError, LattrajWarning, UnsupportedModelError
from lattraj.fitting.parallel import run_tasks
from lattraj.study import Study
from lattraj.study.messages import count
from lattraj.study.writing import write_table

Floats = NDArray[np.float64]

MODELS = ("lattraj", *BASELINES)


@dataclass(frozen=True, eq=False)
class Validation:
    """The forecasts of a validation, and their scores.

    ``forecasts`` has ``probability`` (model, case, state), and for each case its ``previous`` and ``observed`` state,
    plot, subplot, year and fold. ``converged`` says whether every fit did.
    """

    holdout: Holdout
    forecasts: xr.Dataset
    converged: bool
    notes: tuple[str, ...]

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each model. ``log_score`` is the mean negative log probability of the observed states.

        ``gain_over_markov`` is the Markov chain's log score minus the model's, with its standard error over plots.
        """
        previous, observed = self._states("previous"), self._states("observed")
        rows = {}
        for model in MODELS:
            probability = self._probability(model)
            gain = self._log_probabilities(model) - self._log_probabilities("markov")
            rows[model] = {
                "log_score": -self._log_probabilities(model).mean(),
                "brier_score": scores.brier_score(probability, observed),
                "calibration_error": scores.calibration_error(
                    scores.calibration_table(probability, previous, observed)
                ),
                "figure_of_merit": scores.figure_of_merit(probability, previous, observed),
                "gain_over_markov": gain.mean(),
                "gain_se": scores.clustered_error(gain, self.forecasts["plot"].to_numpy()),
                "cases": len(observed),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """For each model, the cases binned by their forecast chance of change, beside the share that changed."""
        states = self._states("previous"), self._states("observed")
        tables = {model: scores.calibration_table(self._probability(model), *states) for model in MODELS}
        return pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)

    def elpd(self, model: str = "lattraj") -> Any:
        """The held-out log-likelihood, summed within each plot, as the ``ELPDData`` that ``arviz.compare`` takes.

        It comes from refitting, so no site's latent values have seen the state that they are scored on.
        """
        from arviz_stats.utils import ELPDDataLOOKFold

        if model not in MODELS:
            raise InputError(f"model must be one of {', '.join(MODELS)}, not {model!r}.")
        plots = pd.Index(self.forecasts["plot"].to_numpy(), name="plot")
        by_plot = pd.Series(self._log_probabilities(model), plots).groupby("plot").sum().to_xarray()
        return ELPDDataLOOKFold(
            elpd=float(by_plot.sum()),
            se=float(np.sqrt(by_plot.size * by_plot.var())),
            p=np.nan,
            n_samples=self.forecasts.attrs["draws"],
            n_data_points=by_plot.size,
            scale="log",
            warning=model == "lattraj" and not self.converged,
            good_k=None,  # type: ignore[arg-type]
            elpd_i=by_plot,
            n_folds=int(self.forecasts["fold"].max()),
        )

    def save(self, folder: str | Path) -> None:
        """Write scores.csv, calibration.csv and forecasts.csv, which has lattraj's forecast of every case."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        forecasts = self.forecasts.sel(model="lattraj", drop=True).to_dataframe(["case", "state"]).reset_index("state")
        first = [name for name in ("fold", "plot", "subplot", "year", "previous", "observed") if name in forecasts]
        write_table(forecasts[[*first, "state", "probability"]], Path(folder, "forecasts.csv"))
        write_table(self.calibration, Path(folder, "calibration.csv"))
        write_table(self.scores.reset_index(), Path(folder, "scores.csv"))

    def _probability(self, model: str) -> Floats:
        return self.forecasts["probability"].sel(model=model).to_numpy()

    def _states(self, name: str) -> NDArray[np.int64]:
        return self.forecasts.indexes["state"].get_indexer(self.forecasts[name].to_numpy())

    def _log_probabilities(self, model: str) -> Floats:
        return scores.log_probabilities(self._probability(model), self._states("observed"))


def validate(
    study: Study,
    *,
    holdout: Holdout | None = None,
    folds: int = 5,
    model: Callable[[Study], Any] | str | Path | None = None,
    out: str | Path | None = None,
    client: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Validation:
    """Refit without some visits, and score the forecasts of each held-out plot's last visit.

    Parameters
    ----------
    holdout
        "last" holds out the last visit of every revisited plot. "plots" makes `folds` fits, in each of which a share
        of the plots give only the first visit that their forecast starts from. By default "last" if some plot has
        three visits.
    model
        As for `fit`, but not a ``pm.Model``: it is built anew for each training study.
    out
        A folder for the score tables, and for each fold's checkpoints and fit unless folds run on a cluster.
    client, cores
        Where the folds run, or the chains of a single fold.
    options
        ``sampler``, ``draws``, ``tune``, ``chains``, ``seed``, ``resume`` and ``overwrite``, as for `fit`.
    """
    from lattraj import fitting

    if not isinstance(study, Study):
        raise InputError(f"validate takes a Study, not {type(study).__name__}. Read a folder with read_study(folder).")
    holdout = holdout or default_holdout(study)
    if holdout not in ("last", "plots"):
        raise InputError(f"holdout must be 'last' or 'plots', not {holdout!r}.")
    if out is not None and Path(out, "scores.csv").exists() and not (options.get("resume") or options.get("overwrite")):
        raise InputError(f"{out} holds a validation already. Choose another folder, or use --resume or --overwrite.")
    parts = split(study, holdout, whole_number("folds", folds, 2, 100_000))
    if not any(len(fold.site) for fold in parts):
        raise InputError("No site is seen both at a held-out last visit and before it, so there is nothing to score.")
    _check_model(model, parts[0].training)
    seed, kept = options.pop("seed", None), out
    if client is not None and len(parts) > 1:
        # A cluster's workers need not see this machine's disk.
        kept = None
        options.pop("overwrite", None)
        if options.pop("resume", False):
            warnings.warn("Folds on a cluster keep no checkpoints, so they start again.", LattrajWarning, stacklevel=2)

    def run(task: tuple[int, Fold], **where: Any) -> tuple[Floats, int, bool, list[str]]:
        number, fold = task
        folder = None if kept is None else Path(kept, "last-visit" if holdout == "last" else f"fold-{number + 1}")
        own_seed = None if seed is None else seed + number
        with warnings.catch_warnings(record=True, action="always", category=LattrajWarning) as caught:
            result = fitting.fit(fold.training, model=model, out=folder, seed=own_seed, **where, **options)
            probability = forecast(result, fold).probability
        said = [str(warning.message) for warning in caught or [] if issubclass(warning.category, LattrajWarning)]
        return probability, result.latent.sizes["sample"], result.convergence.converged, said

    if len(parts) == 1:
        results = [run((0, parts[0]), client=client, cores=cores, progressbar=progressbar)]
    else:
        quiet = {"cores": 1, "progressbar": False}
        results = run_tasks(lambda task: run(task, **quiet), enumerate(parts), client=client, cores=cores)
    probabilities, draws, converged, said = zip(*results, strict=True)

    notes = [f"Fold {n}: {text}" if len(parts) > 1 else text for n, texts in enumerate(said, 1) for text in texts]
    if unscored := sum(fold.unscored for fold in parts):
        notes.append(f"Not scored: {count(unscored, 'held-out subplot')} with no earlier state to forecast from.")
    for note in notes:
        warnings.warn(note, LattrajWarning, stacklevel=2)
    tables = [_cases(study, *each) for each in zip(range(1, len(parts) + 1), parts, probabilities, strict=True)]
    forecasts = xr.concat(tables, "case").sortby("site").drop_vars("site").assign_attrs(draws=min(draws))
    validation = Validation(holdout, forecasts, all(converged), tuple(notes))
    if out is not None:
        validation.save(out)
    return validation


def _check_model(model: Any, training: Study) -> None:
    """Refuse before sampling what could not be forecast after it."""
    import pymc as pm

    from lattraj.fitting.identity import resolve_model
    from lattraj.model.structure import read_structure

    if isinstance(model, pm.Model):
        raise InputError("A pm.Model holds the held-out visits too. Pass the function or file that builds it.")
    if model is not None:
        try:
            terms = [addend.term for addend in read_structure(resolve_model(model, training)[1]).addends]
        except UnsupportedModelError as error:
            require_portable((), str(error))
        require_portable(terms, None)


def _cases(study: Study, number: int, fold: Fold, probability: Floats) -> xr.Dataset:
    states, sites = np.array(study.states), study.sites.filter(["plot", "subplot"]).iloc[fold.site]
    by_case = {name: sites[name].to_numpy() for name in sites} | {
        "site": fold.site,
        "year": fold.year,
        "fold": np.full(len(fold.site), number),
        "previous": states[fold.previous],
        "observed": states[fold.observed],
    }
    return xr.Dataset(
        {"probability": (("model", "case", "state"), [probability, *baselines(fold)])},
        {name: ("case", values) for name, values in by_case.items()} | {"model": list(MODELS), "state": states},
    )
