"""Run the docstrings' examples, then build the manual in docs/_build: python docs/build.py [--no-examples]

A failed example and a Sphinx warning are both errors.
"""

import argparse
import contextlib
import doctest
import importlib
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from sphinx.cmd.build import build_main

import lattraj as lt

DOCS = Path(__file__).resolve().parent


def failed_examples() -> int:
    """Each docstring runs in an empty folder, with the names that docs/api.md lists."""
    runner, root = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), DOCS.parent
    with warnings.catch_warnings(action="ignore", category=lt.LattrajWarning):
        study = lt.simulate(plots=12, seed=0).study
        fit = lt.fit(study, draws=20, tune=20, chains=2, cores=1, seed=0, progressbar=False)
        scenario = lt.project(fit, years=10, draws=20)
        series = lt.simulate(plots=12, size=1, visits=5, seed=0).study
        backtest = lt.validate(series, model="markov", holdout="after", draws=10, tune=10, chains=1, progressbar=False)
        given = {"lt": lt, "np": np, "pd": pd, "pm": pm}
        given |= {"study": study, "fit": fit, "scenario": scenario, "backtest": backtest}
        for file in sorted((root / "lattraj").rglob("*.py")):
            if ">>>" not in file.read_text(encoding="utf-8"):
                continue
            name = ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
            for example in doctest.DocTestFinder().find(importlib.import_module(name), extraglobs=given):
                with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                    runner.run(example)
    print(f"Examples: {runner.tries - runner.failures} passed, {runner.failures} failed")
    return runner.failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--no-examples", action="store_true", help="only build the site")
    failures = 0 if parser.parse_args().no_examples else failed_examples()
    options = ["--fail-on-warning", "--fresh-env", "--quiet", "--conf-dir", str(DOCS)]
    status = build_main([*options, str(DOCS.parent), str(DOCS / "_build" / "html")])
    print("The manual has warnings." if status else f"The manual opens at {DOCS / '_build/html/docs/index.html'}")
    return int(bool(failures or status))


if __name__ == "__main__":
    sys.exit(main())
