"""How much the transitions depend on the order of the states: python benchmarks/state_order.py [STUDY ...]

Fits each study in its own order, reversed, commonest state first and rarest first, and prints a Markdown table of the
largest changes in the expected transition matrix, in percentage points.
"""

import argparse
from collections.abc import Iterator

import numpy as np
from common import load_study, print_table

import lattraj as lt
from lattraj.derived.sensitivity import largest_shifts


def rows(name: str, **sampling: int | None) -> Iterator[dict[str, str]]:
    fit = lt.fit(load_study(name), seed=0, progressbar=False, **sampling)
    result = lt.order_sensitivity(fit, seed=1, progressbar=False, **sampling)
    for shift in largest_shifts(result):
        yield {
            "Study": name,
            "Span": "first to last visit" if shift["span"] == "observed" else f"{result.attrs['years']} years on",
            "Largest shift": f"{100 * shift['shift']:+.1f}",
            "In": f"{shift['from']} → {shift['to']}",
            "With the order": shift["variant"],
            "MC error": f"{100 * shift['mcse']:.2f}",
            "Posterior sd": f"{100 * shift['sd']:.1f}",
            "Mean shift": f"{100 * float(np.abs(result['shift'].sel(span=shift['span'])[1:]).mean()):.2f}",
            "Converged": f"{int(result['converged'].sum())} of {result.sizes['variant']}",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["simulated", "plum_island", "quebec_forest"])
    for option in ("draws", "chains", "cores"):
        parser.add_argument(f"--{option}", type=int, default=argparse.SUPPRESS, help="as for lattraj fit")
    options = vars(parser.parse_args())
    print_table(row for name in options.pop("studies") for row in rows(name, **options))
