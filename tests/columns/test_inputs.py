"""Tables of every kind go in, and the user's JAX settings stay as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from regression_cases import assert_same_fit, model

import jaxph as jp

KINDS = {
    "polars": lambda data: pl.from_pandas(data),
    "polars categories": lambda data: pl.from_pandas(data).cast({"group": pl.Categorical}),
    "arrow": pa.Table.from_pandas,
    "arrow in pandas": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "lists": lambda data: data.to_dict("list"),
    "arrays": lambda data: {name: values.to_numpy() for name, values in data.items()},
    "jax": lambda data: {**data.to_dict("list"), "count": jnp.asarray(data["count"].to_numpy())},
    "objects": lambda data: data.astype(object),
    "repeated labels": lambda data: data.set_index("group", drop=False).rename_axis(None),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_table(kind, data):
    data.loc[3, "x"], data.loc[4, "group"] = np.nan, None
    fit, expected = model("poisson").fit(KINDS[kind](data)), model("poisson").fit(data.dropna())
    assert_same_fit(fit, expected)
    found = fit.predict(KINDS[kind](data[:3]), "count")["estimate"]
    np.testing.assert_allclose(found, expected.predict(data[:3], "count")["estimate"])


@pytest.mark.parametrize(
    ("data", "message"),
    [("deaths.csv", "read_table"), (np.ones((3, 2)), "ndarray"), ({"y": [1], "x": [1, 2]}, "long")],
)
def test_what_is_not_a_table(data, message):
    with pytest.raises(jp.DataError, match=message):
        jp.Poisson("y ~ x").fit(data)


def use(data):
    fit = model("poisson").fit(data, robust=True)
    fit.delta(lambda p: p["x"] ** 2)
    fit.bootstrap(300, seed=1).predict(data[:2])
    return fit


def test_settings_are_untouched_and_results_are_float64(data):
    before = dict(jax.config.values)
    fit = use(data)
    assert dict(jax.config.values) == before and jnp.ones(1).dtype == np.float32
    assert fit.params.dtype == fit.predict(data)["upper"].dtype == np.float64


def test_a_user_who_works_in_float64_still_does(data):
    with jax.enable_x64(True):
        fit = use(data)
        assert jnp.ones(1).dtype == np.float64
    assert_same_fit(fit, use(data))


def test_strict_settings_of_the_user_do_not_stop_a_fit(data):
    expected = use(data)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = use(data)
        assert jax.numpy_rank_promotion.value == "raise"
    assert_same_fit(fit, expected)
