"""Designs that stay as codes, beside statsmodels and beside the same designs filled."""

import contextlib
import tracemalloc
from unittest import mock

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lowering import lowering_for_cuda
from numpy.testing import assert_allclose

import jaxph as jp
from jaxph._coded.matrix import CodedMatrix
from jaxph._columns.table import Table
from jaxph._formulas import design
from jaxph._formulas.terms import parse_terms
from jaxph._inference import estimation, sandwich
from jaxph._results.front import contents

pytestmark = pytest.mark.filterwarnings("ignore::jaxph.DataWarning")

TERMS = "year + area + job + sex"
BREAKS = [0, 1, 2, 4, 8]


@contextlib.contextmanager
def as_codes():
    """However few the rows."""
    with (
        mock.patch.object(design, "FEWEST_CELLS_CODED", 0),
        mock.patch.object(estimation, "FEWEST_CELLS_CODED", 0),
    ):
        yield


def registry(count=3000, n_areas=20):
    rng = np.random.default_rng(1)
    shares = 1 / np.arange(2, n_areas + 2)
    area = rng.choice(n_areas, count, p=shares / shares.sum())
    frame = pd.DataFrame(
        {
            "area": [f"a{i:03}" for i in area],
            "region": [f"r{i // 5}" for i in area],
            "altitude": np.sqrt(area + 2.0),
            "job": rng.choice(list("pqrstuv"), count),
            "sex": rng.choice(["f", "m"], count),
            "year": rng.integers(1990, 2020, count),
            "size": rng.uniform(0.5, 3, count),
            "w": rng.integers(1, 4, count),
            "family": rng.integers(0, count // 4, count),
        }
    )
    rate = np.exp(0.3 * np.sin(area) + 0.01 * (frame["year"] - 2005) + 0.2 * (frame["sex"] == "m"))
    counts = rng.poisson(rate * frame["size"] * rng.gamma(3, 1 / 3, count))
    entry, wait = rng.uniform(0, 2, count), rng.exponential(4 / rate)
    return frame.assign(
        y=counts * (rng.random(count) > 0.2),
        entry=entry,
        exit=np.minimum(entry + wait, 8),
        died=entry + wait < 8,
        cause=(entry + wait < 8) * rng.integers(1, 3, count),
    )


@pytest.fixture(scope="module")
def rows():
    return registry()


def both(model, rows, **options):
    filled = model.fit(rows, **options)
    with as_codes():
        coded = model.fit(rows, **options)
    covariates = contents(coded).sample.rows.covariates
    assert isinstance(getattr(covariates, "matrices", covariates)[0], CodedMatrix)
    return coded, filled


def assert_alike(ours, theirs):
    if isinstance(ours, pd.DataFrame):
        ours, theirs = ours.select_dtypes("number"), theirs.select_dtypes("number")
    assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def assert_same_fit(coded, filled):
    assert (coded.status, coded.notes) == (filled.status, filled.notes)
    assert_alike(coded.summary(), filled.summary())
    assert_alike(coded.cov, filled.cov)
    assert_alike(coded.loglik or 0, filled.loglik or 0)


@pytest.mark.parametrize(
    "terms",
    [
        TERMS,
        "0 + area + size",
        "area * sex + job:region",
        "C(area, contr.sum) * year + C(job, contr.poly)",
        "C(area, contr.treatment('a003')) + poly(size, 2):job:sex + year:region + sex:size",
        "size:year + size:area:poly(year, 2)",
    ],
)
def test_the_columns_are_those_of_formulaic(terms, rows):
    learned, values, _ = design.Design.learn_factors(parse_terms(terms), Table(rows))
    with as_codes():
        coded = learned.held(values, len(rows))
    assert isinstance(coded, CodedMatrix)
    x = formulaic.model_matrix(terms, rows, na_action="raise")[learned.names].to_numpy(float).T
    assert_allclose(np.asarray(coded), x, atol=1e-10)
    across, down = np.cos(np.arange(len(x)))[None], np.sin(np.arange(len(rows)))[:, None]
    assert_allclose(across @ coded, across @ x, atol=1e-8)
    assert_allclose(coded @ down, x @ down, atol=1e-7)
    products = coded.mapping @ coded.cells.cross(rows["size"].to_numpy()) @ coded.mapping.T
    assert_allclose(products, x * rows["size"].to_numpy() @ x.T, rtol=1e-10, atol=1e-6)


@pytest.mark.parametrize("errors", [{}, {"robust": True}, {"cluster": "family"}])
def test_poisson_agrees_with_statsmodels(errors, rows):
    terms = "year * job + area + sex"
    with as_codes():
        fit = jp.Poisson(f"y ~ {terms}", exposure="size").fit(rows, **errors)
    x = formulaic.model_matrix(terms, rows)[list(fit.params.index)]
    theirs = sm.GLM(rows["y"], x, sm.families.Poisson(), exposure=rows["size"]).fit(tol=1e-13)
    cov = theirs.cov_params().to_numpy()
    if errors:
        scores = pd.DataFrame(theirs.model.score_obs(theirs.params))
        scores = scores.groupby(rows["family"]).sum() if "cluster" in errors else scores
        influence = scores.to_numpy() @ cov
        cov = influence.T @ influence * (len(scores) / (len(scores) - ("cluster" in errors)))
    assert_allclose(fit.params, theirs.params, rtol=1e-6)
    assert_allclose(fit.std_errors, np.sqrt(cov.diagonal()), rtol=1e-6)
    assert_allclose([fit.loglik, fit.deviance], [theirs.llf, theirs.deviance], rtol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        jp.NegativeBinomial(f"y ~ {TERMS}", exposure="size"),
        jp.ZeroInflatedPoisson(f"y ~ {TERMS}", exposure="size", inflation="sex"),
        jp.Logistic(f"died ~ {TERMS}"),
        jp.LeastSquares(f"y ~ {TERMS}", sd="size"),
        jp.PiecewiseExponential(f"Surv(entry, exit, died) ~ {TERMS}", breaks=BREAKS, strata="w"),
        jp.CompetingRisks(f"Surv(exit, cause) ~ {TERMS}", breaks=BREAKS, baseline="equal"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_each_model_with_weights_and_clusters(model, rows):
    coded, filled = both(model, rows, weights="w", cluster="family")
    assert_same_fit(coded, filled)
    with as_codes():
        predicted = coded.predict(rows[:40])
    assert_alike(predicted, filled.predict(rows[:40]))
    assert_alike(coded.residuals(), filled.residuals())


MODELS = {
    "poisson": lambda terms: jp.Poisson(f"y ~ {terms}", exposure="size"),
    "piecewise": lambda terms: jp.PiecewiseExponential(
        f"Surv(exit, died) ~ {terms}", breaks=BREAKS
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_aliases_separation_and_a_rare_reference(name, rows):
    rows = rows.assign(job=rows["job"].where(rows.index > 1, "a"))
    none = (rows["area"] == "a007") | (rows["job"] == "a")
    rows = rows.assign(y=rows["y"] * ~none, died=rows["died"] & ~none)
    coded, filled = both(MODELS[name](f"region + {TERMS} + altitude + size"), rows)
    assert coded.status == "boundary" and np.isnan(coded.params["altitude"])
    assert coded.params["area[T.a007]"] == -np.inf and coded.params["job[T.p]"] == np.inf
    assert_same_fit(coded, filled)
    new = rows[:30].assign(altitude=np.where(np.arange(30) < 25, rows["altitude"][:30], 0))
    assert_alike(coded.predict(new), filled.predict(new))


@pytest.mark.parametrize("term", ["I(year ** 2) + I(year ** 3)", "I(altitude + 1e-6 * size)"])
def test_nearly_collinear_columns_are_estimated(term, rows):
    coded, filled = both(MODELS["poisson"](f"{TERMS} + {term}"), rows)
    assert np.isfinite(coded.std_errors).all()
    assert_allclose(coded.std_errors, filled.std_errors, rtol=1e-6)
    assert_allclose(coded.params / coded.std_errors, filled.params / coded.std_errors, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_what_follows_a_fit(name, rows, tmp_path):
    model, term = MODELS[name](TERMS), "area[T.a004]"
    coded, filled = both(model, rows)
    for kind in ("row", "parametric"):
        ours, theirs = (fit.bootstrap(4, kind=kind, seed=2).replicates for fit in (coded, filled))
        assert_alike(ours, theirs)
    assert_alike(coded.profile(term), filled.profile(term))
    smaller = both(MODELS[name]("area + job"), rows)
    assert_alike(jp.anova(smaller[0], coded), jp.anova(smaller[1], filled))
    with as_codes():
        other = MODELS[name]("area + size").fit(rows)
    with pytest.raises(jp.DataError, match="nested"):
        jp.anova(other, coded)
    coded.save(tmp_path / "fit.json")
    assert_alike(jp.load(tmp_path / "fit.json").predict(rows[:9]), filled.predict(rows[:9]))


@pytest.mark.parametrize("name", MODELS)
def test_groups_that_lack_levels(name, rows):
    # Groups of unlike sizes have a block each, and so keep their codes. The last two share one.
    group = np.select([rows.index < n for n in (2200, 2700, 2850)], [0, 1, 2], 3)
    rows = rows.assign(group=group).query("~(group == 1 and area == 'a000')")
    filled = MODELS[name](TERMS).fit_by(rows, "group")
    with as_codes():
        coded = MODELS[name](TERMS).fit_by(rows, "group")
        assert_alike(coded[1].residuals(), filled[1].residuals())
    assert_alike(coded.summary(), filled.summary())


def test_many_units_give_the_same_sandwich(rows):
    model = jp.CompetingRisks("Surv(entry, exit, cause) ~ year", breaks=BREAKS, strata="sex")
    few = model.fit(rows, robust=True)
    with mock.patch.object(sandwich, "_FEW_UNITS", 0):
        assert_alike(model.fit(rows, robust=True).cov, few.cov)


def test_coded_programs_lower_for_cuda(rows):
    with as_codes(), lowering_for_cuda() as programs:
        for model in MODELS.values():
            model(TERMS).fit(rows, robust=True)
    assert programs.count("newton") == 2


@pytest.mark.parametrize("name", MODELS)
def test_a_large_design_is_never_filled(name):
    rows = registry(60_000, 300)
    tracemalloc.start()
    try:
        fit = MODELS[name](TERMS).fit(rows, cluster="family")
        fit.predict(rows[:20_000], **({"times": 2} if name == "piecewise" else {}))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60_000 * 300 * 8 * 0.6
