"""What single precision, long integers, zones, categories and dicts of series mean."""

from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxph as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxph.DataWarning")


def keys(values):
    return jp.rates({"x": values, "n": 1}, events="n", exposure="n", by="x")["x"].tolist()


def total(time, **columns):
    table = jp.tabulate(f"Surv({time}, died)", {**columns, "died": 1}, breaks=[0, 1e9])
    return table["exposure"].sum()


def test_single_precision_is_the_decimal_that_numpy_prints():
    rng = np.random.default_rng(0)
    values = np.unique(np.float32(rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-13, 20, 20_000)))
    assert keys(values) == [float(str(value)) for value in values]


@pytest.mark.parametrize(("dtype", "digits"), [(np.float16, 3), (np.float32, 6)])
def test_typed_decimals_come_back(dtype, digits):
    figures = np.random.default_rng(0).integers(10 ** (digits - 1), 10**digits, 3000)
    typed = sorted({float(f"{n}e{4 - n % 7 - digits}") for n in figures})
    assert keys(np.array(typed, dtype)) == typed


def test_the_extremes_of_single_precision():
    typed = [-np.inf, -3.4028235e38, 0, 1e-37, 1e-30, 16777216, np.inf]
    assert_allclose(keys(np.float32(typed)), typed, rtol=1e-15)
    assert keys(pd.Categorical(np.float32([0.3, 0.1]))) == [0.1, 0.3]


def test_jax_arrays():
    jnp = pytest.importorskip("jax.numpy")
    for dtype in ("float32", "float16", "bfloat16"):
        assert keys(jnp.array([0.3, 0.1], dtype)) == [0.1, 0.3]
    assert keys(jnp.float32(0.1)) == [0.1]


def test_a_standard_in_single_precision():
    data = {"age_start": [0, 0.1], "age_end": [0.1, 5], "deaths": [1, 3], "years": [10, 10]}
    single = {name: np.float32(data[name]) for name in ("age_start", "age_end")}
    standard = pl.DataFrame({**single, "weight": np.float32([0.1, 0.9])})
    options = {"events": "deaths", "exposure": "years", "strata": "age_start"}
    found = jp.standardize_direct(data, **options, standard=standard)
    assert_allclose(found["estimate"], 0.1 * 0.1 + 0.9 * 0.3, rtol=1e-14)


@pytest.mark.parametrize("first", [2**53, 2**63, 10**25])
@pytest.mark.parametrize("kind", [int, Decimal])
def test_identifiers_of_any_length_stay_whole(first, kind):
    ids = [kind(first + 1), None, kind(first)]
    assert keys(ids) == [first, first + 1]
    assert total(f"1 + (x == {first})", x=ids) == 3


def test_long_strata_stay_apart_beside_a_row_without_exposure():
    data = {"site": [2**53, 2**53 + 1, 2**53], "n": [1, 30, 0], "years": [10, 100, None]}
    standard = {"site": [2**53, 2**53 + 1], "weight": [1, 1]}
    found = jp.standardize_direct(
        data, events="n", exposure="years", strata="site", standard=standard
    )
    assert_allclose(found["estimate"], (0.1 + 0.3) / 2)


def test_an_open_end_in_the_year_9999():
    entry = np.array(["2000-01-01"], "M8[ns]")
    days = (date.max - date(2000, 1, 1)).days
    assert total("days(exit - entry)", entry=entry, exit=[date.max]) == days


NEW_YEAR = pd.to_datetime(["2021-01-01 00:30", "2021-07-01 00:30"]).tz_localize("Europe/Berlin")
ZONED = {
    "pandas": lambda times: times,
    "Arrow": lambda times: pd.arrays.ArrowExtensionArray(pa.array(times)),
    "Polars": pl.Series,
    "offsets": lambda times: [datetime.fromisoformat(time.isoformat()) for time in times],
}


@pytest.mark.parametrize("store", ZONED.values(), ids=ZONED)
def test_a_zoned_time_has_its_local_date(store):
    assert total("1 + (x >= date('2021-01-01'))", x=store(NEW_YEAR)) == 4
    assert total("floor(days(x - date('2020-12-31')))", x=store(NEW_YEAR)) == 1 + 182
    assert total("floor(days(x))", x=store(NEW_YEAR)) == 18628 + 18809


@pytest.mark.parametrize("store", ZONED.values(), ids=ZONED)
@pytest.mark.parametrize(
    "exit", ["exit", "minimum(exit, date('2030-01-01'))", "where(died, exit, entry)"]
)
def test_zoned_times_differ_by_the_time_that_passed(store, exit):
    later = (NEW_YEAR + pd.Timedelta(days=120)).tz_convert("America/New_York")
    assert total(f"days({exit} - entry)", entry=store(NEW_YEAR), exit=store(later)) == 240


def test_zoned_times_compare_as_instants():
    later = (NEW_YEAR + pd.Timedelta(hours=1)).tz_convert("America/New_York")
    assert total("1 + (a < b)", a=NEW_YEAR.insert(0, pd.NaT), b=later.insert(0, pd.NaT)) == 4


def test_times_with_and_without_a_zone_are_refused():
    with pytest.raises(jp.DataError, match="Only some times in 'x' have a zone"):
        total("days(x)", x=[NEW_YEAR[0], datetime(2021, 1, 1)])


DOSES = ["none", "low", "medium", "high"]
DECLARED = pd.DataFrame({"x": pd.Categorical(["high", "low"], DOSES), "n": 1})


@pytest.mark.parametrize(
    "data",
    [
        DECLARED,
        pa.table(DECLARED),
        pl.DataFrame(DECLARED).cast({"x": pl.String}).cast({"x": pl.Enum(DOSES)}),
    ],
)
def test_a_declared_order_is_kept(data):
    assert jp.rates(data, events="n", exposure="n", by="x")["x"].tolist() == ["low", "high"]


@pytest.mark.parametrize(
    "doses",
    [
        pd.Categorical(["high", "low"], DOSES, True),
        pl.Series(["high", "low"], dtype=pl.Enum(DOSES)),
    ],
)
def test_an_ordered_column_compares_with_a_label_that_no_row_has(doses):
    assert total("1 + (x > 'medium')", x=doses) == 3


@pytest.mark.parametrize(
    ("index", "paired", "expected"),
    [([7, 8], "position", [1, 2]), ([1, 5], "position", [1, 2]), ([1, 0], "label", [2, 1])],
)
def test_series_with_different_indexes(index, paired, expected):
    data = {"x": pd.Series(["a", "b"]), "n": pd.Series([1, 2], index), "years": [1, 1]}
    with pytest.warns(jp.DataWarning, match=f"paired by {paired}"):
        found = jp.rates(data, events="n", exposure="years", by="x")
    assert found["events"].tolist() == expected
    assert data["n"].index.tolist() == index


@pytest.mark.parametrize("bad", [[1], np.ones((2, 2)), {1, 2}, pa.array([1, 2, 3])])
def test_columns_of_the_wrong_shape(bad):
    with pytest.raises(jp.DataError, match="flat and equally long"):
        jp.rates({"n": [1, 2], "x": bad}, events="n", exposure="n")


@pytest.mark.parametrize("nested", [[[1], [2]], pa.array([[1], [2]]), pl.Series([{"a": 1}] * 2)])
def test_nested_values(nested):
    with pytest.raises(jp.DataError, match="one plain value"):
        keys(nested)


@pytest.mark.parametrize(
    "ages",
    [
        np.ma.array([40, 5]),
        pa.array([Decimal("40.0"), Decimal("5.0")]),
        pd.Series(["40", "5"], dtype=pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        pl.Series(["40", "5"], dtype=pl.Categorical),
    ],
)
def test_ages(ages):
    assert_array_equal(jp.age_bounds(ages), [[40, 41], [5, 6]])


def test_a_masked_age_is_not_an_age():
    with pytest.raises(jp.DataError, match="not ages"):
        jp.age_bounds(np.ma.masked_equal([40, 99], 99))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pl.Series(NEW_YEAR), NEW_YEAR.tz_localize(None)),
        (pl.Series([Decimal("0.1"), Decimal(7)]), [0.1, 7]),
    ],
)
def test_a_trend_is_drawn_from_any_table(times, expected):
    rates = pl.DataFrame(
        {"time": times, "estimate": np.float32([0.1, 0.2]), "lower": 0, "upper": 1}
    )
    (line,) = jp.plot_trend(rates, "time", ax=Figure().subplots()).lines
    assert_array_equal(line.get_xdata(), np.asarray(expected))
    assert_array_equal(line.get_ydata(), [0.1, 0.2])


def test_times_and_breaks_in_single_precision_meet_the_column():
    data = {"time": np.float32([0.1, 0.7, 0.9]), "died": 1}
    table = jp.tabulate("Surv(time, died)", data, breaks=np.float32([0, 0.1, 0.7, 0.9]))
    assert table["events"].tolist() == [1, 1, 1]
    curve = jp.empirical("Surv(time, died)", data, times=data["time"][:2])
    assert_allclose(curve["estimate"], [2 / 3, 1 / 3])


def test_arithmetic_on_long_identifiers_with_one_missing():
    assert total("x % 10", x=[10**17 + 1, None, 10**17 + 2]) == 3


@pytest.mark.parametrize(
    "labels",
    [np.float32([0.1, 0.2]), [Decimal("0.1"), Decimal("0.2")], [date(2020, 1, 1), date.max]],
)
def test_a_group_is_found_by_the_value_that_was_given(labels):
    data = {"x": labels, "n": [2, 6], "years": 1}
    assert_allclose(jp.Poisson("n ~ 1").fit_by(data, "x")[labels[1]].params, np.log(6))
    rates = jp.standardize_direct(
        data | {"age": 40},
        events="n",
        exposure="years",
        strata="age",
        by="x",
        standard={"x": labels[0]},
    )
    assert_allclose(rates["estimate"], [2, 6])
