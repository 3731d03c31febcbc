"""Each covariate's association with cover and with the transitions, on the scale of shares."""

from collections.abc import Mapping
from functools import cache, partial
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from lattraj.derived.analysis.differences import unknown_differences
from lattraj.derived.analysis.drivers.contrasts import CURVE_POINTS, MOST_CLASSES, Covariate, covariates
from lattraj.derived.analysis.drivers.odds import odds_ratios
from lattraj.derived.analysis.drivers.sources import SOURCES, source_shares
from lattraj.derived.analysis.drivers.withheld import withheld
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups, named_groups, of_groups, tidy
from lattraj.derived.engine.paths import draw_paths, is_last_survey, spread_draws
from lattraj.derived.engine.summaries import SUMMARIES, monte_carlo_note, row_shares, summarised, summarised_shares
from lattraj.errors import InputError, warn_of
from lattraj.fitting.draws import fit_digest
from lattraj.fitting.result import Fit, require_eta
from lattraj.model.fitted.targets import Forcing
from lattraj.model.links.competing_risks import CompetingRisks
from lattraj.model.normal import Array
from lattraj.study.limits import check_mass, whole_number
from lattraj.study.messages import listing, quoted, suggestion
from lattraj.study.timeline import first_years, last_years

NO_FIGURE = "no figure"
LARGE, _CURVE_DRAWS = 25_000, 40
"""Past so many cells, response curves take only so many draws."""
_FEWEST_SITES = 400
"""Where states are simulated, a smaller study has more paths a draw, so that chance adds little to the intervals."""


def drivers(
    fit: Fit,
    *,
    change: Mapping[str, float] | None = None,
    curves: bool = True,
    odds: bool = True,
    by: str | None = None,
    area: str | None = None,
    strata: str | None = None,
    draws: int = 200,
    prob: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """Give each covariate's association with cover and transitions, in percentage points.

    The study's own years are run again with one covariate changed at every site, and all else as it was fitted. The
    result is the difference in the expected cover at the last visit, averaged over the sites. It is an association,
    and a cause only if nothing that the model leaves out goes with the covariate. Classes and the levels of group
    effects are set against the commonest.

    Parameters
    ----------
    fit
        Of any model whose likelihood comes from `observe`.
    change
        The size of the change in some covariates, in their own units. By default, a round number near the standard
        deviation. A climate variable rises by it gradually, from each plot's first visit to its last.
    curves
        Also give the response curves, which take most of the time. Past 25,000 observations they use 40 draws.
    odds
        Also give a chain's odds ratios.
    by, area, strata
        As for `project`. The cover and the transitions are then given for each group too.
    draws
        At most so many of the fit's latent draws are used.
    prob
        The mass of the intervals.
    seed
        Seeds the states that a model with memory simulates.

    Returns
    -------
    xarray.Dataset
        ``cover`` (summary, variable, state) and ``transitions`` (summary, variable, from, to) in percentage points,
        with each variable's ``contrast`` in words; ``response`` (summary, curve, point, state) in percent, at
        ``value`` (curve, point); and ``share`` (summary, source), the percentage of the observed changes owed to each
        source. ``summary`` is mean, lower and upper, and ``cover_draws`` has each draw's cover. The attribute ``years``
        is the median span of a plot's visits. A covariate's figures are NaN if a term may read it, and cannot be given
        other values of it. A chain also has each transition's ``odds_ratio`` (summary, effect, from, to) over one
        interval, for each covariate and each interaction.

    Examples
    --------
    >>> found = lt.drivers(fit, change={"temp": 1}, curves=False)
    >>> found["contrast"].sel(variable="temp").item()
    'temp rises by 1 more'
    >>> found["cover"].sel(variable="temp", state="Forest").shape
    (3,)
    """
    require_eta(fit, "Drivers")
    check_mass(prob)
    model = FittedModel(fit, visits=True, draws=whole_number("draws", draws, 2, 10**6))
    study = fit.study
    found = covariates(study, model.terms)
    unknown, reasons = withheld(model, [covariate.name for covariate in found], change or {})
    found = [covariate for covariate in found if covariate.name not in unknown]
    change = _checked({name: step for name, step in (change or {}).items() if name not in unknown}, found)
    size = len(study.states)
    groups = Groups.of(study, by, area, strata, seed=seed, paths=model.n_draws)
    outcome = cache(partial(_outcome, model, groups, seed, model.n_draws))
    n_groups = 1 + len(groups.names)
    few = min(model.n_draws, _CURVE_DRAWS) if len(study.cell_state) > LARGE else model.n_draws

    def percent(values: list[Array], *shape: int) -> Array:
        """(summary, entry, ...) from entries (draw, ...)."""
        return 100 * summarised(np.stack(values, axis=1), prob) if values else np.empty((3, 0, *shape))

    notes = unknown_differences(fit, groups)
    words = {}
    of_change = []
    covers = []
    flows = []
    responses = {}
    points = []
    changeable = list(found)
    for covariate in found:
        try:
            for contrast in covariate.contrasts(change.get(covariate.name)):
                cover, flow = outcome(contrast.after)
                base_cover, base_flow = outcome(contrast.before)
                words[contrast.name] = contrast.words
                of_change.append(covariate.of_change)
                covers.append(cover - base_cover)
                flows.append(flow - base_flow)
            if curves and covariate.has_size:
                values, tables = zip(*covariate.curve(change.get(covariate.name)), strict=True)
                label = f"further rise in {covariate.name}" if covariate.ramps else covariate.name
                responses[label] = np.stack(
                    [_outcome(model, groups, seed, few, each)[0][:, 0] for each in tables], axis=1
                )
                points.append(values)
        except InputError as error:
            changeable.remove(covariate)
            notes.append(f"{quoted(covariate.name)} cannot be changed that far, so results are missing for it: {error}")
    ratios = None
    if odds and isinstance(fit.link, CompetingRisks):
        try:
            ratios = odds_ratios(model, changeable, change, groups.sampling.site_weight, prob)
        except InputError as error:
            notes.append(f"There are no odds ratios, since some covariate cannot be changed that far: {error}")
    notes += reasons
    if covers:
        notes += monte_carlo_note(np.stack(covers, axis=1)[:, :, 0], prob)
    warn_of(notes)
    if many := [each.name for each in found if each.has_classes and each.values.nunique() > MOST_CLASSES]:
        notes.append(f"Of {listing(many)}, only the {MOST_CLASSES} commonest classes are compared.")
    if lasting := [covariate.name for covariate in found if covariate.adds_up]:
        notes.append(
            f"The level of {listing(lasting)} acts in the drift every year, so a lasting rise adds up over the study, "
            "and may go far beyond what the ups and downs of single years did."
        )

    states = list(study.states)
    spans = last_years(study.index) - first_years(study.index)
    differences = 100 * np.reshape(covers, (-1, model.n_draws, n_groups, size)).swapaxes(0, 1)
    totals = groups.with_whole(groups.path_totals(np.arange(model.n_draws)))[:, None]
    result = xr.Dataset(
        {
            "cover": (("summary", "variable", "group", "state"), summarised_shares(differences, totals, prob)),
            "transitions": (("summary", "variable", "group", "from", "to"), percent(flows, n_groups, size, size)),
            "cover_draws": (("sample", "variable", "state"), differences[:, :, 0]),
            "count": study.observed_transitions(),
            "response": (("summary", "curve", "point", "state"), percent([*responses.values()], CURVE_POINTS, size)),
            "value": (("curve", "point"), np.reshape(points, (-1, CURVE_POINTS))),
            "share": (("summary", "source"), percent([source_shares(model, groups.sampling.site_weight)])[:, 0]),
        },
        {
            "summary": SUMMARIES,
            "variable": np.array(list(words), dtype=str),
            "contrast": ("variable", np.array(list(words.values()), dtype=str)),
            "of_change": ("variable", np.array(of_change, dtype=bool)),
            "curve": np.array(list(responses), dtype=str),
            "source": list(SOURCES),
            "state": states,
        },
        {
            "kind": "drivers",
            "fit": fit_digest(fit),
            "years": int(np.median(spans[spans > 0])) if spans.any() else 0,
            "prob": prob,
            "notes": "\n".join(notes),
        },
    )
    if ratios is not None:
        result["odds_ratio"] = ratios
    result = groups.result(result)
    if unknown:
        result = result.reindex(variable=[*words, *unknown], fill_value={"contrast": NO_FIGURE, "of_change": False})
    return result


def _outcome(model: FittedModel, groups: Groups, seed: int, n_draws: int, tables: Forcing) -> tuple[Array, Array]:
    """The expected cover (draw, group, state) at the last visit, and the transitions to it from the first.

    Every fitted effect keeps its value, and states are always simulated from the same random numbers.
    """
    targets = model.at_visits(tables, ends=True)
    size = len(model.study.states)
    repeats = -(-_FEWEST_SITES // len(targets.plot)) if model.has_memory else 1
    draws = np.repeat(spread_draws(model, n_draws), repeats)
    ends = is_last_survey(targets)
    cover = groups.zeros(len(draws), size)
    flows = groups.zeros(len(draws), size, size)
    for survey in draw_paths(model, targets, draws, np.random.default_rng(seed)):
        if survey.time == 0:
            first = survey.shares(expected=not model.has_memory)
        if ends[survey.time].any():
            last = survey.probability * ends[survey.time]
            cover[survey.paths] += groups.sums(last, None, draws[survey.paths])[..., 0]
            flows[survey.paths] += groups.sums(first, last, draws[survey.paths]) * (survey.time > 0)
    cover, flows = (
        groups.with_whole(sums.reshape(-1, repeats, *sums.shape[1:]).sum(axis=1)) for sums in (cover, flows)
    )
    return row_shares(cover), row_shares(flows)


def with_figures(result: xr.Dataset) -> xr.Dataset:
    """Without the variables that have none."""
    return result.isel(variable=result["contrast"].to_numpy() != NO_FIGURE)


def driver_tables(result: xr.Dataset, *, groups: bool = False) -> dict[str, pd.DataFrame]:
    """Tidy tables by the names of their files. The transitions are the changes of state that were observed."""
    result = with_figures(of_groups(result) if groups else result)

    def table(name: str) -> pd.DataFrame:
        return tidy(result[name].reset_coords(drop=True))

    def described(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(contrast=table["variable"].map(result["contrast"].to_series()), years=result.attrs["years"])

    cover = described(table("cover"))
    flows = described(table("transitions")).merge(result["count"].to_series().reset_index())
    if result.attrs.get("area"):
        hectares = tidy((result["cover"] * result["total"] / 100).reset_coords(drop=True))
        cover[["hectares", "hectares_lower", "hectares_upper"]] = hectares[SUMMARIES].to_numpy()
    responses = table("response").merge(result["value"].to_series().reset_index())
    tables = {
        "drivers": named_groups(cover, result),
        "drivers-transitions": named_groups(flows[(flows["from"] != flows["to"]) & (flows["count"] > 0)], result),
        "drivers-responses": responses[["curve", "value", "state", *SUMMARIES]],
        "drivers-sources": table("share"),
    }
    if "odds_ratio" in result:
        odds = table("odds_ratio").dropna()
        tables["drivers-odds"] = odds.assign(contrast=odds["effect"].map(result["effect_words"].to_series()))
    return tables


def is_clear(table: pd.DataFrame) -> pd.Series:
    """Whether each interval excludes zero, by a hundredth of a point or more."""
    return (table["lower"] >= 0.01) | (table["upper"] <= -0.01)


def strongest(result: xr.Dataset) -> pd.DataFrame:
    """For each variable, the row of the state that it moves most; ``clear`` if the interval excludes zero.

    Clear rows come first, among them those of the change before those of the initial state, and then the larger.
    """
    table = driver_tables(result)["drivers"]
    table = table.assign(clear=is_clear(table), size=table["mean"].abs())
    table["of_change"] = table["variable"].map(result["of_change"].to_series())
    return table.sort_values(["clear", "of_change", "size"], ascending=False, kind="stable").drop_duplicates("variable")


def sentences(result: xr.Dataset, most: int | None = None) -> list[str]:
    """The strongest associations in words, such as "temp rises by 1 more: Forest +1.2 (0.4 to 2.1)"."""
    found = []
    for _, row in strongest(result)[:most].iterrows():
        route = "" if row["of_change"] else ", through the initial state"
        found.append(f"{row['contrast']}: {row['state']} {points(row)}{route}")
    return found


def odds_sentences(result: xr.Dataset) -> list[str]:
    """For each effect of a chain, the odds ratio that lies the most widths of its interval from one."""
    if (table := driver_tables(result).get("drivers-odds")) is None:
        return []
    widths = np.abs(np.log(table["mean"])) / (np.log(table["upper"] / table["lower"]) + 1e-6)
    rows = table.assign(widths=widths).sort_values("widths", ascending=False, kind="stable").drop_duplicates("effect")
    return [
        f"{row['contrast']}: {row['from']} → {row['to']} × {row['mean']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})"
        for _, row in rows.iterrows()
    ]


def points(row: pd.Series) -> str:
    """A mean with its interval, to a tenth of a point or to two figures of the largest."""
    values = row[SUMMARIES].to_numpy(dtype=float)
    digits = int(np.clip(1 - np.floor(np.log10(np.abs(values).max() + 1e-9)), 1, 3))
    mean, lower, upper = values.round(digits) + 0.0
    return f"{mean:+.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"


def _checked(change: dict[str, float], found: list[Covariate]) -> dict[str, float]:
    sized = [covariate.name for covariate in found if not (covariate.has_classes or covariate.is_aspect)]
    for name, step in change.items():
        if name not in sized:
            known = f"The ones with a size are {listing(sized)}." if sized else "It has none."
            raise InputError(
                f"{quoted(name)} is no covariate of this model with a size.{suggestion(name, sized)} {known}"
            )
        if not isinstance(step, Real) or not np.isfinite(step) or step == 0:
            raise InputError(f"The change in {quoted(name)} must be a number other than zero, not {step!r}.")
    return change
