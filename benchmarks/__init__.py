"""Speed and memory, each as a ratio within one run. docs/performance.md gives the method."""

import os

ROUNDS = int(os.environ.get("BENCH_ROUNDS", "3"))
"""A figure is the median of this many."""


def row(label, ratio, target, detail):
    """`target` is such as ">= 5", or None for a figure that has none."""
    verdict = ""
    if target:
        sign, bar = target.split()
        met = ratio >= float(bar) if sign == ">=" else ratio <= float(bar)
        verdict = f"{target} {'met' if met else 'MISSED'}"
    print(f"{label:50}{ratio:9.2f}  {verdict:15}{detail}", flush=True)
