"""What the first release saved still loads, and its models still give the results that they gave.

Compiling is the cost, so by default every file is loaded, but only some cases give all their
results or are fitted again. JAXPH_ALL_RELEASED=1 checks everything.
"""

import os

import numpy as np
import pytest
from released_models import CASES, FOLDER, LAWS, PARTS, as_plain, recorded

import jaxph as jp
from jaxph._inference import resampling
from jaxph._inference.variates import Variates

pytestmark = pytest.mark.filterwarnings("ignore::jaxph.DataWarning")

EVERYTHING = os.environ.get("JAXPH_ALL_RELEASED") == "1"
LOADED_IN_FULL = {
    "poisson_year_squared",
    "zero_inflated",
    "piecewise",
    "competing_proportional_separate",
    "law_weibull_1_late_entry",
}
REFITTED = {
    "poisson_year_squared",
    "poisson_aliased",
    "negative_binomial",
    "negative_binomial_alpha_zero",
    "logistic_separated",
    "least_squares",
    "least_squares_sd",
    "least_squares_clusters",
    "piecewise",
    "piecewise_strata_clusters",
    "piecewise_empty_and_unexposed",
    "piecewise_published",
    "competing_proportional_separate",
    "competing_published_with_cov",
    "law_weibull_1_late_entry",
}
REFITTED_IN_FULL = {"piecewise"}

# The data hardly determine these laws' parameters, so a new fit need only find the same curve.
POORLY_DETERMINED = {
    "law_bajen_5_life_table",
    "law_hougaard_3_infant_q",
    "law_logit_6",
    "law_weibull_7",
    "law_weibull_8",
    "law_weibull_9_compared",
}
BY_TERM = {"params", "std_errors", "cov", "summary", "bootstrap replicates"}

# The release was wrong in four ways that these results show. `excused` allows for no other.
# 1. An interval had no width, or a hazard of 0 no limits, for want of events.
# 2. These terms run off with a law's limit, so they may now lack errors, limits and p-values.
RUNNING_OFF = {
    "law_bajen_5_life_table": ["alpha"],
    "law_logit_6": ["alpha", "beta"],
    "law_weibull_8": ["alpha"],
    "law_weibull_9_compared": ["Q"],
}
# 3. These new rows need an aliased term, so their predictions may now be NaN.
NEEDING_ALIASED = {
    "law_gamma_1_on_limit_aliased": [0],
    "piecewise_aliased_by_strata": [0],
    "piecewise_published_aliased": np.flatnonzero(CASES["piecewise_published_aliased"].new().male),
}
# 4. An upper limit lay beyond the last break, or a time lived beyond the time that had passed.


def capped(case, label, column, before, values):
    """Which upper limits were out of their range, and are now at its end or not reached."""
    if column == "restricted_mean_upper":
        most = np.subtract(before["end"], min(before["start"]))
        return (before[column] > most) & np.isclose(values, most, 1e-12, 0)
    if label.startswith("quantile") and column == "upper" and case not in LAWS:
        last = recorded(case)["main"]["breaks"]["columns"]["value"][-1]
        at_end = values == last if label == "quantile ever" else np.isnan(values)
        return np.greater(before[column], last) & at_end
    return False


def excused(case, label, column, old, new):
    """Which rows of a column differ by one of the four corrections."""
    values, before = np.array(new["columns"][column]), old["columns"]
    missing, widened = np.isnan(values), False
    if column.endswith(("lower", "upper")) and label != "shifts":
        lower, upper = (np.array(before[column[:-5] + end]) for end in ("lower", "upper"))
        wider = values < lower if column.endswith("lower") else values > upper
        widened = (lower == upper) & (wider | missing)
        if label == "baseline":
            widened |= np.equal(before["estimate"], 0) & np.isnan(upper) & (values >= 0)
    terms = RUNNING_OFF.get(case, ())
    is_error = label in ("std_errors", "cov") or (label == "summary" and column != "estimate")
    running = is_error & np.array([term in terms or column in terms for term in old["index"]])
    aliased = np.isin(before.get("row", -1), NEEDING_ALIASED.get(case, []))
    if (case, label) == ("piecewise_aliased_by_strata", "relative_risks"):
        aliased |= np.equal(before["row"], 2)  # Row 0 is its reference.
    allowed = widened | ((running | aliased) & missing)
    allowed |= capped(case, label, column, before, values)
    if (label, column) == ("relative_risks", "std_error"):
        # A ratio that the model fixes has no error. The release's was rounding, near 1e-17.
        allowed |= np.less(before[column], 1e-15) & (values < 1e-15)
    if case.endswith("_separated") and label == "bootstrap predict" and column != "estimate":
        # For the level without events, the release's spread was only where its solver stopped.
        no_spread = np.isin(before["estimate"], (0, 1)) & np.less(before["std_error"], 1e-14)
        allowed |= no_spread & (missing | np.isclose(values, before[column], 0, 1e-14))
    return allowed


def floor(label, column, old):
    """The size below which a number's error is judged absolutely, since it may be rounding."""
    if label == "cov":
        variances = np.array([old["columns"][term][i] for i, term in enumerate(old["index"])])
        return np.nan_to_num(np.sqrt(variances * variances[old["index"].index(column)]))
    if column == "p_value":
        return 0.01
    sizes = np.abs(old["columns"][column])
    sizes = sizes[np.isfinite(sizes)]
    return 0.01 * np.median(sizes) if len(sizes) else 0.0


def differences(case, label, old, new, tolerance):
    """A line for each column of `old` that `new` does not match. `new` may have more columns."""
    kept = [column for column in new["columns"] if column in old["columns"]]
    if (new["index"], kept) != (old["index"], list(old["columns"])):
        yield f"rows {new['index']} by {kept}, not {old['index']} by {list(old['columns'])}"
        return
    for column, expected in old["columns"].items():
        found = new["columns"][column]
        if isinstance(expected[0], str) or isinstance(found[0], str):
            same = np.array([a == b for a, b in zip(found, expected, strict=True)])
        else:
            rtol = tolerance(case, label, column)
            atol = rtol * floor(label, column, old)
            same = np.isclose(found, expected, rtol, atol, equal_nan=True)
            same |= excused(case, label, column, old, new)
        if not same.all():
            i = same.argmin()
            where = f"{column!r} differs in {(~same).sum()} rows; in {old['index'][i]!r}"
            yield f"{where} it is {found[i]!r}, not {expected[i]!r}"


def check(case, fit, parts, tolerance, skipped=()):
    faults, stored = [], recorded(case)
    for part in parts:
        results = PARTS[part](CASES[case], fit)
        for label, old in stored[part].items():
            if label in skipped:
                continue
            try:
                new = as_plain(results[label]())
            except Exception as error:
                error.add_note(f"In {case}, {label}.")
                raise
            lines = differences(case, label, old, new, tolerance)
            faults += [f"{case}, {label}: {line}" for line in lines]
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


def when_loaded(case, label, column):
    return 1e-8


def when_refitted(case, label, column):
    if case not in LAWS or label == "statistics":
        return 1e-6
    is_error = column.endswith(("lower", "upper", "std_error", "p_value"))
    if is_error or label in ("std_errors", "cov", "wald_test", "profile"):
        return 1e-3
    return 1e-4 if case in POORLY_DETERMINED or label.startswith("bootstrap") else 1e-6


def test_the_files_and_the_lists_name_the_cases():
    endings = (".json", ".results.json.gz")
    files = {case + ending for case in CASES for ending in endings}
    assert {path.name for path in FOLDER.glob("*.json*")} == files
    assert {*LOADED_IN_FULL, *REFITTED, *POORLY_DETERMINED} <= set(CASES)
    assert {*RUNNING_OFF, *NEEDING_ALIASED} <= set(CASES)
    assert REFITTED_IN_FULL <= REFITTED


@pytest.mark.parametrize("saved_again", [False, True], ids=["as_released", "saved_again"])
@pytest.mark.parametrize("case", CASES)
def test_a_released_file_gives_the_released_results(case, saved_again, tmp_path):
    fit = jp.load(FOLDER / f"{case}.json")
    if saved_again:
        fit.save(tmp_path / "again.json")
        fit = jp.load(tmp_path / "again.json")
    assert fit.model == CASES[case].model
    in_full = EVERYTHING or case in LOADED_IN_FULL
    check(case, fit, ["main", "further"] if in_full else ["main"], when_loaded)


@pytest.mark.parametrize("case", [case for case in CASES if EVERYTHING or case in REFITTED])
def test_a_new_fit_gives_the_released_results(case, monkeypatch):
    def with_numpy(seed, replicates):
        return Variates([[seed, i] for i in replicates.tolist()])

    # Given the release's random numbers, a parametric bootstrap gives the release's replicates.
    monkeypatch.setattr(resampling, "DeviceVariates", with_numpy)
    parts = PARTS if EVERYTHING or case in REFITTED_IN_FULL else ["main"]
    skipped = BY_TERM if case in POORLY_DETERMINED else ()
    check(case, CASES[case].fit(), parts, when_refitted, skipped)
