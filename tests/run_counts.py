"""Counts of model runs, which no test judges. examples/benchmarks/analysis_runs.py prints them."""

import os
from collections import Counter

NOTED = Counter()


def note_runs(runs):
    """Add to the count of the present test, over all its parameters."""
    NOTED[os.environ["PYTEST_CURRENT_TEST"].split(" ")[0].split("[")[0]] += runs
