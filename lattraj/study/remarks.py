"""What a valid study cannot tell, said before any sampling."""

import re

import numpy as np

from lattraj.study import geometry
from lattraj.study.data import StudyData
from lattraj.study.formulas.design import Design
from lattraj.study.formulas.variables import further_columns
from lattraj.study.formulas.words import MEMORY
from lattraj.study.messages import Notes, count, listing, quoted
from lattraj.study.reading.cleaning import GIVE_COORDINATES
from lattraj.study.weights import class_columns

NO_NEIGHBOURS = (
    "In the subplots' table, no two subplots are neighbours, so there is no subplot effect. Positions should count "
    "subplots in steps of 1."
)
_SAME_PLACE_KM = 0.002
_FEWEST_CHANGES = 10
_WEIGHTS = re.compile(r"area|(area_)?(hectares|ha|acres)|(sampling_|design_)?weights?|expansion(_factor)?|expns")
_UNEQUAL = 1.25
_CODES = re.compile(
    r"(^|_)(class|type|code|id|category|group|region|ecoregion|zone|district|stratum|soil|landuse|owner)$"
)
_FEWEST_INNER = 15
_BESIDE_CHANGE = 0.85
_LONGER = 1.4
_CONSTANT = {
    "start": "the same at every site",
    "change": "zero over every interval",
    "visit": "the same at every visit",
}


def redundancy(design: Design) -> str | None:
    """Name the first column that is constant, or a combination of those before it."""
    if not len(design.matrix):
        return None
    lead = f"In the {design.name} formula {quoted(design.formula)}, "
    size = np.linalg.norm(design.matrix, axis=0)
    triangle = np.linalg.qr(design.matrix / np.where(size > 0, size, 1), mode="r")
    for position, name in enumerate(design.columns):
        if size[position] == 0:
            where = _CONSTANT[design.part]
            return f"{lead}{quoted(name)} is constant ({where}), so the data say nothing of its effect."
        if position >= len(triangle) or abs(triangle[position, position]) < 1e-7:
            weights = np.linalg.solve(triangle[:position, :position], triangle[:position, position])
            others = [design.columns[other] for other in np.flatnonzero(np.abs(weights) > 1e-6)]
            kind = "constant from year to year and so collinear" if others == ["Intercept"] else "collinear"
            return f"{lead}{quoted(name)} is {kind} with {listing(others)}: the data cannot tell their effects apart."
    return None


def review(study: StudyData) -> Notes:
    notes = Notes()
    for check in (
        _sampling,
        _visits,
        _places,
        _states,
        _changes,
        _events,
        _climate,
        _separation,
        _visit_formula,
        _codes,
    ):
        check(study, notes)
    notes.lines += adjacency(study).lines
    return notes


def adjacency(study: StudyData) -> Notes:
    """What matters only to a model with an ICAR effect of the subplots."""
    index = study.index
    notes = Notes()
    if not index.edges.size and index.plot_size.max() > 1:
        notes.warn(NO_NEIGHBOURS)
    if index.edges.size:
        split = np.bincount(index.site_plot[np.unique(index.site_part, return_index=True)[1]]) > 1
        if split.any():
            notes.add(
                f"The subplots of {count(int(split.sum()), 'plot')} are not all connected: "
                f"{listing(study.plots['plot'][split])}. The subplot effect sums to zero in each connected part."
            )
    return notes


def undeclared_areas(study: StudyData) -> list[str]:
    """The columns that look like the plots' unequal weights, in a study that does not say whether it has any."""
    if study.sampling.area or study.area is not None:
        return []
    read = {name for design in study.designs for name in design.variables}
    names = study.plots.select_dtypes("number").columns.difference(list(read))
    return [name for name in names if _WEIGHTS.fullmatch(name) and _spread(study, name) > _UNEQUAL]


def _spread(study: StudyData, name: str) -> float:
    weights = study.plots[name][study.plots[name] > 0]
    return weights.max() / weights.min()


def _sampling(study: StudyData, notes: Notes) -> None:
    sampling = study.sampling
    notes.lines += sampling.notes
    read = {name for design in study.designs for name in design.variables}
    if sampling.strata in read or sampling.strata in class_columns(study):
        notes.add(
            f"The formulas name the strata, {quoted(sampling.strata)}. That suits strata such as regions. If they come "
            "from a map of the change itself, leave them out, or forecasts will put change only where it has been."
        )
    for name in undeclared_areas(study):
        notes.warn(
            f"The plots' {quoted(name)} differ {_spread(study, name):,.3g}-fold, but every site counts alike, so "
            "results are about the sample and not the land. If that column holds the land that each plot stands for, "
            f'give --area {name}, and any --strata. If not, put area = "" in study.toml.'
        )


def _visits(study: StudyData, notes: Notes) -> None:
    index = study.index
    if problem := visits_at_changes(study):
        notes.warn(problem)
    once = study.plots["plot"][np.diff(index.visit_bounds) == 1]
    if len(once) == index.n_plots:
        notes.warn("No plot has two visits, so the data say nothing about change: the drift will follow its prior.")
    elif len(once):
        notes.add(f"{count(len(once), 'plot')} visited once, informing the initial state only: {listing(once)}.")
    if index.n_plots == 1:
        notes.warn("The study has one plot, so the data say little about the plot effect and nothing about its range.")
    if unobserved := int((study.cell_state < 0).sum()):
        notes.add(f"{unobserved:,} of {len(study.cell_state):,} subplot visits are unobserved.")


def _places(study: StudyData, notes: Notes) -> None:
    if not study.has_coordinates:
        notes.add(f"The plots have no coordinates, which spatial models and maps need. {GIVE_COORDINATES}")
        return
    if study.is_of_cells:  # A cell may be drawn for several intervals, and a map has no wrong coordinates.
        return
    close = geometry.crowded(study.coordinates, study.geographic, within=_SAME_PLACE_KM)
    if len(close):
        (notes.warn if len(close) == len(study.plots) else notes.add)(
            f"The plots {listing(study.plots['plot'].iloc[close])} each lie within 2 m of another, and will share "
            "nearly the same plot effect. Check their coordinates."
        )
    far, slip = geometry.strays(study.coordinates, study.geographic)
    if len(far):
        rest = np.delete(study.coordinates, far, axis=0)
        gap = geometry.distances(study.coordinates[far[:50]], rest, study.geographic).min()
        span = geometry.max_distance(rest, study.geographic)
        first, second = ("lon", "lat") if study.geographic else ("x_km", "y_km")
        verb = "lies" if len(far) == 1 else "lie"
        cause = f" for {slip.format(first, second)}, which would explain it" if slip else ""
        notes.warn(
            f"{count(len(far), 'plot')} ({listing(study.plots['plot'].iloc[far])}) {verb} "
            f"{gap:,.0f} km from the others, which are within {span:,.0f} km of each other. The largest distance sets "
            f"the prior of the range phi. Check the coordinates{cause}."
        )


def _states(study: StudyData, notes: Notes) -> None:
    years = study.observations.groupby("state")["year"].unique()
    several = study.observations["year"].nunique() > 1
    for state in study.states:
        if state not in years.index:
            notes.add(f"The state {quoted(state)} is declared but never seen. It keeps its place in the order.")
        elif several and len(years[state]) == 1:
            notes.add(f"The state {quoted(state)} is seen in one survey only, in {years[state][0]}.")


def _changes(study: StudyData, notes: Notes) -> None:
    changes = study.n_changes
    if len(study.index.interval_plot) and changes < _FEWEST_CHANGES:
        found = f"Only {count(changes, 'change')} of state" if changes else "No change of state"
        notes.warn(f"{found} between visits: the data say little about the drift, and the priors will set its scale.")


def _events(study: StudyData, notes: Notes) -> None:
    if study.events is None or study.events.empty:
        return
    years = study.observations.groupby("plot")["year"]
    plot = study.events["plot"]
    year = study.events["year"]
    is_early = year <= plot.map(years.min())
    lasts = any(re.search(r"\b(after|since)\(", term) for design in study.designs for term in design.terms)
    outside = (is_early & (not lasts)) | (year > plot.map(years.max()))
    used = any("events" in design.homes.values() for design in study.designs)
    if outside.any():
        shown = listing((f"{quoted(p)} in {y}" for p, y in zip(plot[outside], year[outside], strict=True)), quote=False)
        (notes.warn if used else notes.add)(
            f"No interval covers {count(outside.sum(), 'event')}, which cannot inform the fit: {shown}. An interval "
            "runs from the year after one visit to the year of the next, so date an event that followed a visit to "
            "the year after it."
        )
    if not used:
        notes.add(f"The drift formula does not use the events ({listing(study.events.columns[2:])}).")


def _climate(study: StudyData, notes: Notes) -> None:
    climate = study.climate
    plots = study.plots["plot"]
    if climate is not None and "plot" in climate and len(absent := plots[~plots.isin(climate["plot"].unique())]):
        notes.add(f"The climate table has no rows for {count(len(absent), 'plot')}: {listing(absent)}.")
    borrowed = sorted({pair for design in study.designs for pair in design.borrowed})
    for name in dict.fromkeys(name for name, _ in borrowed):
        years = listing((year for other, year in borrowed if other == name), quote=False)
        notes.add(f"Where {quoted(name)} is missing in {years}, the nearest year stands in for it.")


def _visit_formula(study: StudyData, notes: Notes) -> None:
    further = further_columns(study.observations)
    visit = study.visit
    if unused := [name for name in further if name not in study.visit_columns]:
        notes.add(f"Columns of the observations that are not used: {listing(unused)}. A visit formula can use them.")
    if visit is None:
        return
    tables = [table for table in (study.sites, study.climate, study.events) if table is not None]
    others = {name for table in tables for name in table.columns}
    for name in sorted(others.intersection(further, visit.variables)):
        notes.warn(
            f"The observations and another table both have {quoted(name)}. In the visit formula it is the other "
            f"table's; the observations' is visit_{name}."
        )
    for name in sorted(visit.words & {*others, *further} & set(MEMORY) - set(visit.variables)):
        notes.warn(f"In the visit formula, {name} is the memory term. For the column of that name, write `{name}`.")
    if visit.uses_memory and (problem := redundancy(visit)):
        notes.warn(f"{problem} It will follow its prior.")


def _codes(study: StudyData, notes: Notes) -> None:
    """Whole numbers in a column that is named as classes are, which a formula takes for an amount."""
    for design in study.designs:
        for name in design.numeric:
            tables = [table for table in (study.sites, study.events, study.observations) if table is not None]
            column = next((table[name] for table in tables if name in table), None)
            if column is not None and _CODES.search(name) and column.nunique() > 2 and not (column % 1).any():
                notes.warn(
                    f"The {design.name} formula takes {quoted(name)} for an amount, with a slope. If its numbers are "
                    f"codes of classes, write C({name}). If they are an amount, write I({name})."
                )


def visits_at_changes(study: StudyData) -> str:
    """A warning if sites were visited when they changed, and not at years chosen beforehand."""
    index = study.index
    cells = np.flatnonzero((study.cell_state >= 0) & (study.cell_previous >= 0))
    changed = np.zeros(len(study.cell_state), bool)
    changed[cells] = study.cell_state[cells] != study.cell_previous[cells]
    before = study.past.cell_before[cells]
    is_inner = study.cell_previous[before] >= 0
    beside_change = (changed[cells] | changed[before])[is_inner]
    if len(beside_change) < _FEWEST_INNER or beside_change.mean() < _BESIDE_CHANGE:
        return ""
    site = index.cell_site[cells]
    gaps = index.cell_year[cells] - study.past.cell_since[cells]
    is_still = np.bincount(site, changed[cells])[site] == 0
    if not is_still.any() or gaps[is_still].mean() < _LONGER * gaps[~is_still].mean():
        return ""
    return (
        f"The visits seem to fall at the changes: {beside_change.mean():.0%} of those between a site's first and last "
        "lie beside one, and sites that never changed were seen far less often. Models take the years of the visits to "
        "say nothing of change, so rates and projections are wrong. If each state is known to hold until the next row, "
        "as in an interpreted time series, give every site a row for every year."
    )


def _separation(study: StudyData, notes: Notes) -> None:
    """A covariate with a threshold that one state never crosses, and the others never cross back."""
    state = study.cell_state[study.index.site_first_cell]
    matrix = study.initial.matrix[state >= 0]
    state = state[state >= 0]
    found: dict[str, list[str]] = {}
    for code, label in enumerate(study.states):
        inside = matrix[state == code]
        outside = matrix[state != code]
        if len(inside) and len(outside):
            apart = (inside.max(axis=0) <= outside.min(axis=0)) | (inside.min(axis=0) >= outside.max(axis=0))
            for column in np.flatnonzero(apart & (np.ptp(matrix, axis=0) > 0)):
                found.setdefault(study.initial.columns[column], []).append(label)
    for name, states in found.items():
        notes.warn(
            f"{quoted(name)} separates {listing(states)} from the other states at the first visit (their values "
            "do not overlap, or a class never has the state): the data give the sign of its effect, the prior its size."
        )
