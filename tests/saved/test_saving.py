"""Saved fits."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from regression_cases import NAMES, model, simulated

import jaxph as jp
from jaxph._results.saving import checksum


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def assert_round_trip(fit, new, path):
    fit.save(path)
    loaded = jp.load(path)
    assert str(loaded) == str(fit) and loaded.model == fit.model
    for result in (lambda f: f.summary(), lambda f: f.cov, lambda f: f.predict(new)):
        pd.testing.assert_frame_equal(result(loaded), result(fit), check_exact=True)
    assert loaded.simulate(new, seed=1).equals(fit.simulate(new, seed=1))
    saved = path.read_bytes()
    loaded.save(path)
    assert path.read_bytes() == saved


@pytest.mark.parametrize("name", NAMES)
def test_every_model(name, data, path):
    data.loc[0, "x"] = np.nan
    assert_round_trip(model(name).fit(data, cluster="family"), simulated(1, 9), path)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=3)",
        "cr(x, df=3, constraints='center')",
        "cc(x, df=3, constraints='center')",
        "poly(x, 2) + scale(time)",
        "center(x) + C(group, contr.sum)",
        "x + C(repeats) + C(flag == 1)",
        "x + band",
        "x + C(day)",
        "x + I(2 * x) + time",
    ],
)
def test_splines_and_categories_predict_exactly(terms, data, path):
    data["band"] = pd.cut(data["time"], [1, 2, 3, 4])
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index % 3, "D")
    assert_round_trip(model("poisson", terms).fit(data), data[50:53], path)


def test_fits_on_a_limit(data, path):
    data["spread"] = np.round(3 * data["time"]) * (data["group"] != "c")
    assert_round_trip(model("negative_binomial").fit(data), data[:3], path)


def test_the_file_holds_no_rows(path):
    data, sizes = simulated(), []
    data["family"] = "family of " + data["family"].astype(str)
    for rows in (data[:140], data):
        model("poisson").fit(rows.set_index(rows["family"].rename(None)), cluster="family").save(
            path
        )
        text = path.read_text()
        assert "family of" not in text and not any(repr(x)[:10] in text for x in data["x"].tolist())
        sizes.append(text.count(","))
    assert sizes[0] == sizes[1]
    for call in (
        lambda f: f.residuals(),
        lambda f: f.profile("x"),
        lambda f: f.bootstrap(9, seed=1),
    ):
        with pytest.raises(jp.DataError, match="rows that were fitted"):
            call(jp.load(path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: "[1, 2]", "not a fit saved by jaxph"),
        (lambda text: text.replace("0.", "1.", 3), "damaged"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "newer jaxph"),
    ],
)
def test_damaged_and_newer_files(change, message, data, path):
    model("poisson").fit(data).save(path)
    path.write_text(change(path.read_text()))
    with pytest.raises(jp.DataError, match=message):
        jp.load(path)


def test_a_missing_file(path):
    with pytest.raises(jp.DataError, match="cannot be read"):
        jp.load(path)


def test_a_users_subclass_is_refused_and_the_old_file_stays(data, path):
    @dataclass(frozen=True)
    class Mine(jp.Poisson):
        pass

    path.write_text("old")
    with pytest.raises(jp.DataError, match="your own code"):
        Mine("count ~ x + group").fit(data).save(path)
    assert path.read_text() == "old"


def write_with_valid_checksum(saved, path):
    path.write_text(json.dumps({**saved, "sha256": checksum(saved["fit"])}))


def test_a_file_names_only_built_in_models_and_listed_functions(data, path):
    model("poisson").fit(data).save(path)
    saved = json.loads(path.read_text())
    formula = f"count ~ open({str(path.with_name('written'))!r}, 'w')"
    for edit in ({"model": "Custom"}, {"arguments": {"formula": formula}}):
        write_with_valid_checksum({**saved, "fit": {**saved["fit"], **edit}}, path)
        with pytest.raises(jp.DataError, match="damaged"):
            jp.load(path)
    assert list(path.parent.iterdir()) == [path]
