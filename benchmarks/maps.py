"""Forecast the last map of a real series from the earlier ones, and score it.

    python benchmarks/maps.py plum_island amazon --models memory default --out DIR

The cut and the fit never see the last map. LATTRAJ_DATA holds each study's folder, with its maps under rasters/.
"""

import argparse
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import cpu_seconds, print_table, run_watched

import lattraj as lt
from lattraj.raster import cut_study, score_map

_AMAZON = {"Forest": (3, 6), "Cleared": (15, 24, 30, 41), "Open": (4, 11, 12), "Water": (33,)}
SERIES: dict[str, dict[str, Any]] = {
    "plum_island": {
        "maps": {year: f"landuse_{year}.tif" for year in (1985, 1991, 1999)},
        "labels": {1: "Forest", 2: "Built", 3: "Other"},
        "covariates": ("elevation", "slope"),
        "ignore": (),
    },
    "amazon": {
        "maps": {year: f"MapBiomas_8_{year}.tif" for year in range(2013, 2023)},
        "labels": {code: state for state, codes in _AMAZON.items() for code in codes},
        "covariates": (),
        "ignore": (0,),  # Not observed.
    },
}


def rows(name: str, options: argparse.Namespace) -> Iterator[dict[str, object]]:
    series, folder = SERIES[name], Path(os.environ["LATTRAJ_DATA"]) / name / "rasters"
    past = {year: folder / file for year, file in series["maps"].items()}
    year, observed = past.popitem()
    covariates = {each: folder / f"{each}.tif" for each in series["covariates"]}
    for model in options.models:
        out = options.out / f"{name}_{model}"
        if not (out / "fit.nc").exists():
            classes = {key: series[key] for key in ("labels", "ignore")}
            study = cut_study(past, covariates=covariates, spacing=options.spacing, **classes)
            sampling = {key: getattr(options, key) for key in ("chains", "tune", "draws", "cores")}
            study = study.with_formulas(initial=" + ".join(covariates) or "1")
            lt.fit(study, model=model, seed=0, progressbar=False, **sampling).save(out)
        command = [sys.executable, "-c", "from lattraj.cli import main; main()", "predict", str(out), "--overwrite"]
        command += ["--year", str(year), "--out", str(out / "map.tif"), "--cores", str(options.cores)]
        command += [f"--from={key}={file}" for key, file in past.items()]
        command += [f"--covariate={key}={file}" for key, file in covariates.items()]
        command += [f"--ignore={code}" for code in series["ignore"]]
        began, used = time.perf_counter(), cpu_seconds()
        _, gigabytes = run_watched(command)
        seconds, used = time.perf_counter() - began, cpu_seconds() - used
        scores = score_map(out / "map.tif", observed, past, out=out / "score.tif", overwrite=True)
        yield {
            "forecast": f"{name}, {year}",
            "model": model,
            "log score": f"{scores['log_score']['lattraj']:.4f}",
            "Markov": f"{scores['log_score']['markov']:.4f}",
            "figure of merit": f"{scores['figure_of_merit']['lattraj']:.3f}",
            "Markov's": f"{scores['figure_of_merit']['markov']:.3f}",
            "seconds": f"{seconds:.0f}",
            "CPU seconds": f"{used:.0f}",
            "GB": f"{gigabytes:.1f}",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("series", nargs="+", choices=list(SERIES))
    parser.add_argument("--models", nargs="+", default=["memory"])
    parser.add_argument("--out", type=Path, required=True, help="Keeps the fits, which a later run uses again.")
    parser.add_argument("--spacing", type=int, help="Of the cut. By default, its own choice.")
    for key, default in {"chains": 1, "tune": 200, "draws": 200, "cores": 2}.items():
        parser.add_argument(f"--{key}", type=int, default=default)
    arguments = parser.parse_args()
    print_table(row for name in arguments.series for row in rows(name, arguments))
