"""The cost of a sweep, and the tiled plot effect's accuracy: python benchmarks/scaling.py [PART ...]"""

import argparse
import time
import timeit
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import FIGURES, default_fit, diagnostics, load_study, print_table
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import lattraj as lt
from lattraj.model.spatial.correlation import NUGGET, correlation
from lattraj.model.spatial.fields import TiledField
from lattraj.model.spatial.tiles import tile_plots
from lattraj.model.years import spans
from lattraj.sampler.moves.move import SECONDS
from lattraj.study.geometry import cartesian

Rows = Iterator[dict[str, object]]


def sweep_cost(study: lt.Study) -> tuple[float, float]:
    """Milliseconds a sweep, and the peak megabytes of arrays that the step holds and allocates."""
    model = lt.build_model(study)
    point = model.initial_point()
    step = lt.PolyaGammaGibbs(model=model, rng=0)
    for _ in range(25):
        point = step.step(point)[0]
    step.stop_tuning()
    start = time.perf_counter()
    for _ in range(12):
        point = step.step(point)[0]
    seconds = (time.perf_counter() - start) / 12 / step.sweeps
    frozen = cloudpickle.dumps(step)
    tracemalloc.start()
    step.step(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return 1e3 * seconds, (len(frozen) + peak) / 1e6


def growth() -> Rows:
    series = {
        "plots of 37 subplots, 2 visits": {n: {"plots": n} for n in (200, 500, 1000, 2000)},
        "visits of 100 plots": {
            n: {"plots": 100, "layout": None, "visits": n, "span": n * 5 // 3} for n in (15, 30, 60)
        },
        "visits of 15 plots of 100 points": {
            n: {"plots": 15, "layout": "square", "size": 10, "visits": n, "span": n - 1} for n in (10, 20, 40)
        },
    }
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
    for axis, (label, designs) in zip(axes, series.items(), strict=True):
        sizes, costs = (
            np.array(list(designs)),
            np.array([sweep_cost(lt.simulate(**each).study) for each in designs.values()]),
        )
        for size, cost in zip(sizes, costs, strict=True):
            ratios = cost / costs[0]
            yield {
                "study": f"{size} {label}",
                "ms a sweep": f"{cost[0]:.0f}",
                "ratio": f"{ratios[0]:.1f}",
                "MB": f"{cost[1]:.0f}",
                "ratio ": f"{ratios[1]:.1f}",
            }
        axis.plot(sizes, sizes / sizes[0], ":", color="0.5", label="linear")
        for column, name, colour in ((0, "time", "#0072B2"), (1, "memory", "#D55E00")):
            axis.plot(sizes, costs[:, column] / costs[0, column], "o-", color=colour, label=name)
        axis.set(xlabel=label, ylim=(0, None))
    axes[0].set_ylabel("relative to the smallest")
    axes[0].legend(frameon=False)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "growth.png", dpi=90)


def overhead() -> Rows:
    """The share of one chain's time in `pm.sample` that is spent outside the moves of the sweep."""
    for name in ("simulated", "simulated_25"):
        model, clock = lt.build_model(load_study(name)), []
        step = lt.PolyaGammaGibbs(model=model)

        def note(step: lt.PolyaGammaGibbs = step, clock: list[tuple[float, float]] = clock, **_: object) -> None:
            clock.append((time.perf_counter(), sum(tally[SECONDS] for tally in step.moves.values())))

        pm.sample(
            60, tune=40, chains=1, step=step, model=model, callback=note, quiet=True, compute_convergence_checks=False
        )
        whole, moves = np.subtract(clock[-1], clock[40])
        yield {"study": name, "ms a draw": f"{1e3 * whole / 59:.0f}", "outside the moves": f"{1 - moves / whole:.0%}"}


def approximations() -> Rows:
    """Kullback-Leibler divergence from the exact plot effect on the 400 Québec plots, for each interval."""
    study = load_study("quebec_forest")
    plot, start, end = spans(study.index, "change")
    shared = np.maximum(np.minimum.outer(end, end) - np.maximum.outer(start, start), 0)
    field = TiledField(plot, start, end, tile_plots(study, start, end), "exponential", 1)
    for phi in (5.0, 15.0, 50.0, 150.0):
        exact = shared * (correlation("exponential", study.distances(), phi) + NUGGET * np.eye(400))[np.ix_(plot, plot)]
        log_det, sd = np.linalg.slogdet(exact)[1], np.sqrt(np.diag(exact))
        tiled = np.array([field.multiply(column, phi) for column in np.eye(len(plot))])
        divergence = np.trace(np.linalg.solve(tiled, exact)) - len(plot) + np.linalg.slogdet(tiled)[1] - log_det
        row: dict[str, object] = {"phi km": phi, "tiled": f"{divergence / 2 / len(plot):.3f}"}
        for neighbours in (10, 30):
            vecchia = np.log(exact[0, 0])
            for i in range(1, len(plot)):
                near = np.argsort(-exact[i, :i] / sd[:i])[:neighbours]
                vecchia += np.log(
                    exact[i, i] - exact[i, near] @ np.linalg.solve(exact[np.ix_(near, near)], exact[i, near])
                )
            row[f"Vecchia, {neighbours} neighbours"] = f"{(vecchia - log_det) / 2 / len(plot):.3f}"
        yield row


def factoring() -> Rows:
    """The cost of integrating each form of the plot effect out of one stick of the full Québec study."""
    study = load_study("quebec_forest_full")
    plot, start, end = spans(study.index, "change")
    field, n = TiledField(plot, start, end, tile_plots(study, start, end), "exponential", 1), len(plot)
    noise = np.array([np.ones(n), np.zeros(n)]), np.zeros((n, 0))
    tiled = min(timeit.repeat(lambda: field.factor(field.all_rows, 1.0, 17.0, 0.0, *noise), number=1, repeat=3))
    yield {"form": "tiled", "ms": f"{1e3 * tiled:.0f}", "GFlop": ""}
    # Only the pattern of a Vecchia precision matters here. Noise couples each interval to its plot's last one.
    places = cartesian(study.coordinates, study.geographic)[plot]
    near, row = KDTree(places).query(places, 200)[1], np.arange(n)[:, None]
    usable = (near < row) & (np.minimum(end[near], end[row]) > np.maximum(start[near], start[row]))
    follows = sparse.diags_array(1.0 * (plot[1:] == plot[:-1]), offsets=-1)
    for neighbours in (10, 30):
        rows, ranks = np.nonzero(usable & (usable.cumsum(axis=1) <= neighbours))
        root = sparse.eye_array(n) + sparse.csr_array((np.full(len(rows), -0.01), (rows, near[rows, ranks])), (n, n))
        root = root @ (sparse.eye_array(n) - follows)
        precision, began = (root.T @ root + sparse.eye_array(n)).tocsc(), time.perf_counter()
        factor = splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        seconds, counts = time.perf_counter() - began, np.diff(factor.L.indptr).astype(float)
        yield {"form": f"Vecchia, {neighbours}", "ms": f"{1e3 * seconds:.0f}", "GFlop": f"{counts @ counts / 1e9:.0f}"}


def accuracy(fits: Path | None) -> Rows:
    """Fits of the 400 Québec plots with the exact and the tiled effect."""
    exact = default_fit("quebec_forest", fits)
    tiled = lt.fit(exact.study, model=lt.build_model(exact.study, plot_method="tiled"), seed=0, progressbar=False)
    gap = abs(lt.transitions(exact, expected=True)["mean"] - lt.transitions(tiled, expected=True)["mean"])
    first, second = (fit.posterior[["alpha", "beta"]] for fit in (exact, tiled))
    over = "chain", "draw"
    shift = abs(first.mean(over) - second.mean(over)) / first.std(over)
    yield {
        "largest gap in a transition": f"{float(gap.max()):.4f}",
        "largest gap in a coefficient, in sd": f"{max(float(values.max()) for values in shift.values()):.2f}",
        "phi": ", ".join(f"{float(fit.posterior['phi'].mean()):.1f}" for fit in (exact, tiled)),
        "smallest ESS": ", ".join(f"{diagnostics(fit.posterior)['ess']:.0f}" for fit in (exact, tiled)),
    }


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, overhead, approximations, factoring, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--fits", type=Path, help="the folder of fits.py, whose fit of Québec is used again")
    options = parser.parse_args()
    parts["accuracy"] = partial(accuracy, options.fits)
    for name in options.parts:
        print_table(parts[name]())
