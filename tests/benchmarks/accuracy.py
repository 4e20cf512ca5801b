"""The default estimator against the best Welch, and its tests and errors against their nominal rates.

python tests/benchmarks/accuracy.py [--records 10]
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import accuracy_cases as cases

LENGTHS = {f"2^{power}": 2**power for power in (8, 9, 10, 12, 14, 17, 20)}
SIGNALS = {"The paper's pair": cases.paper_case}
SIGNALS |= {name: partial(cases.autoregression_case, name) for name in cases.AUTOREGRESSIONS}
SIGNALS |= {f"{name}, float32": partial(cases.low_pass_case, name, np.float32) for name in cases.LOW_PASSES}
SIGNALS |= {name: partial(cases.other_case, name) for name in cases.OTHER_SPECTRA}


def cell(case, samples, records):
    """The ratio of the mean errors, and the worst single record's."""
    ours, welch = np.transpose([case(samples, seed)[:2] for seed in range(records)])
    mean = ours.mean() / welch.mean()
    text, worst = (f"{value:.{2 if value < 10 else 0}f}" for value in (mean, (ours / welch).max()))
    return f"**{text}** ({worst})" if mean > 1 else f"{text} ({worst})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10)
    records = parser.parse_args().records
    warnings.simplefilter("ignore", UserWarning)
    print(
        "| Signal |",
        " | ".join(f"{name} samples" for name in LENGTHS),
        "|\n" + "|---" * (1 + len(LENGTHS)) + "|",
    )
    for name, case in SIGNALS.items():
        print(f"| {name} |", " | ".join(cell(case, n, records) for n in LENGTHS.values()), "|", flush=True)
    print("\n| Check | Nominal | Measured |\n|---|---|---|")
    for correction, nominal in ("bonferroni", "at most 1%"), ("none", "1% of lags"):
        rate = cases.false_alarm_rate(1000, correction=correction)
        print(f'| Runs with a false Omega, `correction="{correction}"` | {nominal} | {rate:.1%} |')
    for auto, name in (True, "auto"), (False, "cross"):
        for quantity, share in zip(("correlation", "spectrum"), cases.coverage(500, auto), strict=True):
            print(f"| Intervals that cover the {name}-{quantity} | 95% | {share:.1%} |")


if __name__ == "__main__":
    main()
