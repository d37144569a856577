"""Adam on a user's likelihood: errors on first use, the history, and held-out rows."""

import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxph as jp
from jaxph._inference import training

Y = np.random.default_rng(0).normal(3.0, 1.0, 50)
DATA = pd.DataFrame({"y": Y, "row": np.arange(50), "family": np.arange(50) // 5})
HALVING = optax.sgd(0.5)


def squares(mean, columns):
    return -((columns["y"] - mean) ** 2) / 2


def own_means(p, columns):
    """A row that is held out leaves its own parameter at 0."""
    return squares(p["all"] + p["own"][columns["row"]], columns)


def halving(steps, **options):
    """On `squares`, each step halves the distance to the mean."""
    return jp.Adam(optimizer=HALVING, steps=steps, finish=False, **options)


def test_the_hessian_waits_until_errors_are_read(monkeypatch):
    calls, original = [], training.where_stopped
    monkeypatch.setattr(training, "where_stopped", lambda p: calls.append(p) or original(p))
    fit = jp.Custom(squares, 0.0).fit(DATA, solver=halving(2), robust=True)
    mean = 0.75 * Y.mean()
    assert fit.pytree == approx(mean) and fit.loglik == approx(-((Y - mean) ** 2).sum() / 2)
    replicates = fit.bootstrap(20, seed=1).summary()
    assert not calls and abs(replicates["bias"].item()) < 0.1  # They start from 0 too.
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert each.std_errors.item() == approx(np.linalg.norm(Y - mean) / 50)
    assert fit.status == "stopped" and "not reliable" in str(fit) and len(calls) == 2
    assert jp.Custom(squares, 0.0).fit(DATA, solver=halving(60)).status == "converged"


def test_late_errors_are_those_of_the_function_as_it_was_fitted():
    fits, precision = [], np.ones(1)
    for scale in (1.0, 2.0):
        model = jp.Custom(lambda p, c: scale * precision * squares(p, c), 0.0)  # noqa: B023
        fits.append(model.fit(DATA, solver=halving(2)))
    precision[0] = 9.0
    assert [fit.cov.iloc[0, 0] for fit in fits] == approx([1 / 50, 1 / 100])


def test_the_history_has_the_loss_after_each_step():
    history = jp.Custom(squares, 0.0).fit(DATA, solver=halving(1500)).history
    assert list(history) == ["step", "loss"] and history["step"].tolist() == list(range(1501))
    assert_allclose(history["loss"], (Y.var() + (Y.mean() * 0.5 ** history["step"]) ** 2) / 2)
    assert len(jp.Custom(squares, 0.0).fit(DATA, solver=jp.Adam(steps=3)).history) == 4
    assert jp.Custom(squares, 0.0).fit(DATA).history is None


def test_parameters_past_the_limit_have_estimates_and_no_errors():
    model = jp.Custom(lambda p, c: squares(p[0], c), np.zeros(70_000))  # 39 GB as a square
    fit = model.fit(DATA, solver=halving(2), cluster="family")
    assert fit.pytree[0] == approx(0.75 * Y.mean()) and fit.std_errors.isna().all()
    assert fit.status == "stopped" and "past the limit of 5,000" in fit.notes[-1]
    assert "no standard errors" in str(fit) and fit.bootstrap(2, seed=1).failed == 0
    for call in (lambda: fit.cov, lambda: fit.delta(jnp.sum), lambda: model.fit(DATA)):
        with pytest.raises(jp.DataError, match="past the limit of 5,000"):
            call()
    fits = model.fit_by(DATA.assign(half=DATA["row"] % 2), "half", solver=halving(2), robust=True)
    assert fits[1].pytree[0] == approx(0.75 * Y[1::2].mean()) and "5,000" in fits.notes[-1]


def test_groups_have_errors_and_no_history():
    fits = jp.Custom(squares, 0.0).fit_by(DATA, "family", solver=halving(2))
    assert_allclose(fits.summary()["std_error"], 5**-0.5)
    assert fits[0].history is None and fits[0].bootstrap(5, seed=1).failed == 0


@pytest.mark.parametrize("cluster", [None, "family"])
def test_the_step_with_the_least_held_out_loss_is_kept(cluster):
    init = {"all": 0.0, "own": np.zeros(50)}
    solver = halving(9, held_out=0.2)
    held = jp.Custom(own_means, init).fit(DATA, solver=solver, cluster=cluster).pytree["own"] == 0
    assert held.sum() == 10 and (cluster is None or set(held.reshape(10, 5).sum(1)) == {0, 5})
    # On their way to 8, the steps pass the held-out rows' 7: 0, 4, 6, 7, 7.5 ...
    data = DATA.assign(y=np.where(held, 7.0, 8.0))
    solver = halving(100, held_out=0.2, patience=4)
    fit = jp.Custom(squares, 0.0).fit(data, solver=solver, cluster=cluster)
    path = 8 - 8 * 0.5 ** np.arange(8)
    assert_allclose(fit.history["held_out_loss"], (path - 7) ** 2 / 2, atol=1e-12)
    assert_allclose(fit.history["loss"], (path - 8) ** 2 / 2)
    assert (fit.pytree, fit.loglik, fit.n_rows) == approx((7, -20, 40))
    assert "kept step 3 of 7" in " ".join(fit.notes) and "the 40 rows" in " ".join(fit.notes)
    assert fit.std_errors.item() == approx(40**-0.5 if cluster is None else 7**-0.5)
    assert_allclose(fit.bootstrap(8, seed=1).replicates.dropna(), 7)


def test_with_batches_the_held_out_rows_are_checked_less_often():
    fit = jp.Custom(squares, 0.0).fit(DATA, solver=halving(7, held_out=0.2, batch_size=4))
    assert fit.history.dropna()["step"].tolist() == [0, 3, 6, 7]


def test_a_hessian_that_is_not_finite_gives_a_note():
    model = jp.Custom(lambda p, c: squares(p[0], c) - jnp.abs(p[1]) ** 1.5, np.zeros(2))
    fit = model.fit(DATA, solver=halving(2))
    assert fit.std_errors.isna().all() and "not finite" in fit.notes[0]
    with pytest.raises(jp.ConvergenceError):
        jp.Custom(lambda p, c: jnp.log(p - c["y"]), 0.0).fit(DATA, solver=halving(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Adam(held_out=0.2), "finish=False"),
        (lambda: halving(2, held_out=20), "between 0 and 1"),
        (lambda: halving(2, patience=5), "held_out=0.2"),
        (lambda: halving(2, held_out=0.2, patience=0), "patience"),
        (lambda: jp.Custom(squares, 0.0).fit(DATA, solver=halving(2, held_out=0.001)), "too few"),
        (lambda: jp.Poisson("row ~ y").fit(DATA, solver=halving(2, held_out=0.2)), "only in"),
        (
            lambda: jp.Custom(squares, 0.0).fit_by(DATA, "family", solver=halving(2, held_out=0.2)),
            "only in",
        ),
    ],
)
def test_held_out_is_refused_where_it_cannot_work(call, message):
    with pytest.raises(jp.DataError, match=message):
        call()
