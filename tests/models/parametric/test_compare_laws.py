"""Many laws at once: the best known optima, nesting, recovery of parameters, and the result."""

import pickle
from concurrent.futures import Executor, Future

import law_formulas as paper
import numpy as np
import pandas as pd
import pytest
from law_formulas import TABLE
from numpy.testing import assert_allclose
from support import REFERENCE, external

import jaxph as jp

BY_Q = {"criterion": "q", "period": "year"}
LITHUANIA = "Counts(age_start, age_end, deaths, exposure) ~ 1"
# Each transform and each family at least once.
TRUE_LAWS = {
    1: ("hougaard", {"alpha": -14, "beta": 4, "rho2": 2, "theta": 0.4}),
    2: ("gamma", {"alpha": -2, "beta": 2, "H": 110, "rho2": 0.5}),
    3: ("logit", {"alpha": -8, "beta": 1, "k": 0.5}),
    4: ("bajen", {"alpha": -8, "beta": 5, "k": 0.8}),
    5: ("weibull", {"alpha": -4, "beta": 1.2, "k": 0.05}),
    6: ("weibull", {"alpha": -1, "beta": 1.5, "k": 2, "H": 105}),
    7: ("logit", {"alpha": -1, "beta": 1.5, "k": 0.4, "H": 120}),
    8: ("weibull", {"alpha": -2, "beta": 1.3, "k": 1.5, "H": 140}),
    9: ("bajen", {"Q": 0.8, "gamma": 0.06, "H": 95}),
    "gompertz": ("gamma", {"alpha": -9, "k": 0.1, "rho2": 0.3}),
}


@pytest.fixture(scope="module")
def recovered():
    parts = [
        paper.table(
            paper.cumulative_hazard(family, transform, {**params, "c": 1e-3}),
            range(85),
            1e8,
            seed=i,
        ).assign(truth=str(transform))
        for i, (transform, (family, params)) in enumerate(TRUE_LAWS.items())
    ]
    return jp.compare_laws(TABLE, pd.concat(parts), transforms=TRUE_LAWS, makeham=True, by="truth")


@pytest.mark.parametrize("transform", TRUE_LAWS)
def test_parameters_are_recovered(transform, recovered):
    family, params = TRUE_LAWS[transform]
    fit = recovered.best(str(transform), family=family, transform=transform)
    truth = pd.Series({**params, "c": 1e-3})[fit.params.index]
    assert fit.status == "converged" and (abs(fit.params - truth) < 4 * fit.std_errors).all()
    assert_allclose(fit.params, truth, rtol=0.02)
    assert fit.aic < recovered.table.query(f"truth == '{transform}'")["aic"].min() + 8


def test_a_larger_law_never_fits_worse(danish_laws, recovered):
    danish, simulated = danish_laws.table, recovered.table
    families = {"gamma": ["weibull", "logit"], "hougaard": ["gamma"]}
    transforms = {2: [1], 3: [1], 4: [1], 5: [1], 6: [2], 7: [2], 8: [2, 5]}
    sums = danish["q"] * (85 - danish["n_params"])
    for table, losses in ((danish, sums), (simulated, simulated["deviance"])):
        laws = zip(table.iloc[:, 0], table["family"], table["transform"], strict=True)
        loss = dict(zip(laws, losses, strict=True))
        for (series, family, transform), outer in loss.items():
            inner = [loss[series, simpler, transform] for simpler in families.get(family, [])]
            inner += [loss[series, family, simpler] for simpler in transforms.get(transform, [])]
            assert not any(outer > value * (1 + 1e-9) for value in inner), (family, transform)
    assert (danish_laws.table["status"] != "failed").all()


def test_the_best_known_lithuanian_optima_are_reached():
    known, tables = pd.read_csv(REFERENCE / "laws_best_q.csv"), []
    files = {"single": "ltu_allcause_1x1_1988_1996.csv", "grouped": "ltu_cause_1959_2012.csv"}
    for (ages, infant), wanted in known.groupby(["ages", known["cause"] == "all"]):
        data = pd.read_csv(external(files[ages])).query("age_start < 85 and 1988 <= year <= 1996")
        data = (
            data[data["cause"].isin(wanted["cause"])]
            if "cause" in data
            else data.assign(cause="all")
        )
        laws = jp.compare_laws(LITHUANIA, data, infant=infant, by=["sex", "cause"], **BY_Q)
        tables.append(laws.table.assign(ages=ages))
    both = known.merge(pd.concat(tables), on=["ages", "sex", "cause", "family", "transform"])
    assert len(both) == 450 and (both["q_y"] <= 1.01 * both["q_x"]).mean() >= 0.98
    assert (both["q_y"] >= 0.9 * both["q_x"]).all()


def test_printed_parameters_give_q(danish_laws, denmark):
    men = denmark.query("sex == 'male' and age < 85")
    q = (-np.expm1(-men["deaths"] / men["person_years"])).groupby(men["age"])
    for transform in (4, 8):
        fit = danish_laws.best("male", family="hougaard", transform=transform)
        law = -np.expm1(-paper.increments(paper.of_fit(fit), range(85), range(1, 86)))
        total = (9 * (q.mean() - law) ** 2 / q.var()).sum()
        assert fit.q == pytest.approx(6 / 8 * total / (85 - fit.n_params), rel=1e-5)


def test_the_table_is_ranked_and_the_layout_holds_its_values(danish_laws):
    table = danish_laws.table
    assert len(table) == 90 and table["rank"].tolist() == [*range(1, 46)] * 2
    assert table["q"].round(7).groupby(table["sex"]).is_monotonic_increasing.all()
    first = table.query("sex == 'male'").iloc[0]
    best = danish_laws.best("male")
    assert (best.model.family, best.model.transform, best.q) == tuple(
        first[["family", "transform", "q"]]
    )
    grid = table.query("family == 'gamma'").pivot(index="transform", columns="sex", values="q")
    pd.testing.assert_frame_equal(danish_laws.by_transform("gamma"), grid, check_index_type=False)
    assert_allclose(danish_laws.by_transform().min(), table.groupby("sex")["q"].min())
    assert (table["reason"] != "").equals(table["status"] == "boundary")


class Pickling(Executor):
    """Runs each task on a copy, as another process would."""

    def submit(self, function, *arguments):
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


def test_series_equal_their_own_fits_and_a_bad_one_fails_alone(counts, old_men, capsys):
    data = pd.concat(
        [old_men, old_men.assign(sex="none", deaths=0), old_men[:99].assign(sex="some")]
    )
    options = {"period": "year", "by": "sex", "executor": Pickling(), "progress": True}
    laws = jp.compare_laws(TABLE, data, families="weibull", transforms="gompertz", **options)
    assert laws.table["status"].tolist() == ["converged", "failed", "converged"]
    assert str(laws.best("male")) == str(counts) and "Fitting laws" in capsys.readouterr().err
    assert_allclose(laws.best("some").params, counts.model.fit(old_men[:99]).params)
    with pytest.raises(jp.DataError, match="no events"):
        laws.best("none")


def test_records_with_covariates(records, mgus):
    laws = jp.compare_laws(records.model.formula, mgus, families=["weibull"], transforms=[1])
    assert str(laws.best()) == str(records) and laws.table["aic"][0] == records.aic


def test_bad_arguments(danish_laws, old_men):
    for call, message in [
        (lambda: danish_laws.best(), "Say which series"),
        (lambda: danish_laws.best("mal"), "Did you mean 'male'"),
        (lambda: danish_laws.best("male", transform=10), "transform must be one of"),
        (lambda: jp.compare_laws(TABLE, old_men, families=[]), "empty"),
        (lambda: jp.compare_laws(TABLE, old_men, by="sexx"), "Did you mean 'sex'"),
    ]:
        with pytest.raises(jp.DataError, match=message):
            call()
