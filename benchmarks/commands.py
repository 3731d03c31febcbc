"""The commands, beside those of another checkout: python benchmarks/commands.py CHECKOUT --out DIR

The checkout makes short fits of the 400 Québec plots and of Plum Island, and both versions then read them. A difference
is the largest between their tables' means, as a share of the 95% interval's width; for maps, the mean difference of the
probabilities. Beside it is that between two seeds of this version.
"""

import argparse
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from common import REAL, print_table, run_lattraj

DATA = Path(os.environ["LATTRAJ_DATA"])
MAPS = DATA / "plum_island" / "rasters"
COMMANDS = {
    "quebec_forest": {
        "report . --cores 1": None,
        "transitions . --between 1980 2000 --out matrix.csv": "matrix.csv",
        "drivers .": "drivers.csv",
        "durations . --out lasting.csv": None,
        "project . --years 50 --change temp=2 --name warm --overwrite": "scenarios/warm-cover.csv",
        "predict . --year 2030 --out later.csv --overwrite": "later.csv",
    },
    "plum_island": {
        f"predict . --year 2005 --from 1999={MAPS}/landuse_1999.tif --covariate elevation={MAPS}/elevation.tif "
        f"--covariate slope={MAPS}/slope.tif --label 1=Forest --label 2=Built --label 3=Other --draws 20 --cores 1 "
        "--out map.tif --overwrite": "map.tif"
    },
}


def run(words: str, folder: Path, checkout: Path | None) -> float:
    """CPU seconds."""
    _, cpu = run_lattraj(words.split(), folder, checkout)
    return cpu


def difference(*files: Path) -> str:
    if files[0].suffix == ".tif":
        with rasterio.open(files[0]) as one, rasterio.open(files[1]) as other:
            return f"{np.nanmean(np.abs(one.read() - other.read())):.4f}"
    one, other = map(pd.read_csv, files)
    mean = "mean" if "mean" in one else "probability"
    return f"{((one[mean] - other[mean]).abs() / (one['upper'] - one['lower']).clip(0.01)).max():.2f}"


def row(name: str, model: str, words: str, seconds: tuple[float, float], found: str = "") -> dict[str, str]:
    return {
        "fit": f"{name}, {model}",
        "command": words.split()[0],
        "CPU seconds, theirs and ours": "{:.1f}, {:.1f}".format(*seconds),
        "difference (between seeds)": found,
    }


def rows(checkout: Path, out: Path, models: list[str]) -> Iterator[dict[str, str]]:
    for model, (name, commands) in ((model, case) for model in models for case in COMMANDS.items()):
        theirs, ours, again = (out / f"{name}-{model}{end}" for end in ("", "-ours", "-again"))
        formulas = " ".join(f"--{key}={value.replace(' ', '')}" for key, value in REAL[name].items())
        short = "--chains 1 --tune 100 --draws 400 --cores 1 --seed 0 --overwrite"
        words = f"fit {DATA / name} {formulas} --model {model} {short} --out ."
        for folder in theirs, ours:
            folder.mkdir(parents=True, exist_ok=True)
        yield row(name, model, words, (run(words, theirs, checkout), run(words, ours, None)))
        (theirs / "drivers.nc").unlink(missing_ok=True)
        for folder in ours, again:
            shutil.rmtree(folder, ignore_errors=True)
            shutil.copytree(theirs, folder, ignore=lambda _, names: set(names) - {"fit.nc"})
        for words, file in commands.items():
            seconds = run(words, theirs, checkout), run(words, ours, None)
            found = ""
            if file:
                run(f"{words} --seed 1", again, None)
                found = f"{difference(theirs / file, ours / file)} ({difference(again / file, ours / file)})"
            yield row(name, model, words, seconds, found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--models", nargs="+", default=["chain", "default", "memory"])
    options = parser.parse_args()
    print_table(rows(options.checkout.resolve(), options.out.resolve(), options.models))
