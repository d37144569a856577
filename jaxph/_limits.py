"""Sizes past which jaxph refuses at once, rather than run out of memory or time; and its cores."""

import os

from jaxph._errors import DataError

FORMULA_LENGTH = 50_000
FORMULA_DEPTH = 50
FORMULA_EXPANSION = 50_000
TERMS = 2_000
INTERACTION_ORDER = 8
SPLINE_COLUMNS = 200
POLYNOMIAL_DEGREE = 20
LEVELS = 6_000
COEFFICIENTS = 6_000
DENSE_PARAMETERS = 2_000
DESIGN_CELLS = 500_000_000
INTERVALS = 2_000
CAUSES = 100
BASELINE_CELLS = 1_000_000
BASELINE_BY_COEFFICIENTS = 50_000_000
STEPS_BY_COLUMNS = 200_000_000
LAW_COVARIATES = 200
GROUPS_BY_PARAMETERS = 100_000_000
HOUGAARD_EVENTS = 10_000
CURVES = 100_000
SHIFTS = 50
SHIFT_CANDIDATES = 2_001
CUSTOM_PARAMETERS = 5_000
PREDICTIONS = 50_000_000
REPEATED_ROWS = 50_000_000
REPLICATES = 10_000_000
# The largest baseline that jaxph fits, with robust errors, takes about 2.5 GB.
SAVED_BYTES = 3_000_000_000


def check_limit(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise DataError(f"{what}: {size:,.0f} is past the limit of {limit:,}. {remedy}")


def count_cores() -> int:
    """Those that this process may use, which on a cluster are fewer than the machine has."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
