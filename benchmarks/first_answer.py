"""A whole `lattraj fit --model chain`, beside that of another checkout: python benchmarks/first_answer.py CHECKOUT

The two take turns. Each first fits a small study untimed, which compiles its kernels. A figure is a median.
"""

import argparse
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import REAL, print_table, run_lattraj

STUDIES = ("quebec_forest", "amazon", "quebec_forest_full")


def seconds_of_fit(name: str, checkout: Path | None) -> tuple[float, float]:
    """On the clock, and of CPU time."""
    study = Path(os.environ["LATTRAJ_DATA"]) / name
    formulas = [f"--{part}={formula}" for part, formula in REAL[name].items()]
    words = ["fit", str(study), *formulas, "--model=chain", "--seed=0", "--out=results"]
    with tempfile.TemporaryDirectory() as folder:
        return run_lattraj(words, Path(folder), checkout)


def rows(checkout: Path, studies: list[str], runs: int) -> Iterator[dict[str, str]]:
    versions = (checkout, None)
    for version in versions:
        seconds_of_fit("quebec_forest", version)
    for name in studies:
        seconds = [[seconds_of_fit(name, version) for version in versions] for _ in range(runs)]
        theirs, ours = np.median(seconds, axis=0)
        row = {"study": name}
        for measure, before, now in zip(("seconds", "CPU seconds"), theirs, ours, strict=True):
            row[f"{measure}, theirs and ours"] = f"{before:.1f}, {now:.1f} ({now / before:.2f})"
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--studies", nargs="+", default=STUDIES, choices=list(REAL))
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    print_table(rows(options.checkout.resolve(), options.studies, options.runs))
