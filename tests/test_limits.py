"""Sizes far past real use are refused before they cost memory."""

import tracemalloc

import numpy as np
import pytest
from regression_cases import model

import jaxph as jp

MANY = 200_000


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(id)", "identifier"),
        ("label", "identifier"),
        ("C(id % 500) * C(id // 400)", "Columns in the design"),
        ("bs(id, df=100000)", "Columns in a basis"),
        ("poly(id, 500)", "Columns in a basis"),
        ("(" * 500 + "id" + ")" * 500, "Depth"),
        ("I(" + "-" * 60 + "id)", "Depth"),
        ("+".join(["id"] * 20_000), "Characters"),
        ("*".join(f"v{i}" for i in range(40)), "Terms in a formula"),
        ("+".join(f"v{i}" for i in range(4_000)), "Terms in a formula"),
        (f"({'+'.join(f'v{i}' for i in range(100))}) ** 2", "Terms in a formula"),
        (f"({'+'.join(f'v{i}' for i in range(100))})" + ":d" * 600, "Terms in a formula"),
        ("(a + b + c) ** 99", "power"),
        (":".join("abcdefghi"), "Order of a term"),
    ],
    ids=lambda text: text[:20],
)
def test_refused_at_once(terms, message):
    data = {"y": np.ones(MANY), "id": np.arange(MANY)}
    if terms == "label":
        data["label"] = data["id"].astype(str)
    tracemalloc.start()
    try:
        with pytest.raises(jp.DataError, match=message):
            jp.Poisson(f"y ~ {terms}").fit(data)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_too_many_replicates_or_parameters(data):
    with pytest.raises(jp.DataError, match="Replicates"):
        model("poisson").fit(data).bootstrap(10**9, seed=1)
    with pytest.raises(jp.DataError, match="Parameters"):
        jp.Custom(lambda params, columns: columns["x"] * params[0], np.zeros(10**4)).fit(data)
