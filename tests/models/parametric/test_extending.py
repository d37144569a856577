"""A user's own family and transform."""

import jax.numpy as jnp
import law_formulas as paper
import numpy as np
import pytest
from law_formulas import TABLE
from numpy.testing import assert_allclose

import jaxph as jp
from jaxph.laws import Family, Transform, parameter


class InverseGaussian(Family):
    variance: float = parameter("positive")

    def cumulative_hazard(self, log_l):
        return 2 * jnp.exp(log_l) / (1 + jnp.sqrt(1 + 2 * self.variance * jnp.exp(log_l)))


class Ageing(Transform):
    level: float = parameter("factor")
    pace: float = parameter("rate")

    def log_l(self, t):
        return jnp.log(self.level * jnp.expm1(self.pace * t) / self.pace)


def test_own_parts_get_fits_intervals_and_bootstraps(tmp_path):
    def truth(t):
        return (np.sqrt(1 + 2 * 0.8 * 5e-5 * np.expm1(0.1 * t) / 0.1) - 1) / 0.8

    data = paper.table(truth, range(70, 100), 1e5, years=9)
    own = {"family": InverseGaussian, "transform": Ageing, "period": "year"}
    fit = jp.Parametric(TABLE, **own).fit(data)
    assert list(fit.params.index) == ["level", "pace", "variance"]
    assert (abs(fit.params - [5e-5, 0.1, 0.8]) < 3 * fit.std_errors).all()
    assert_allclose(fit.bootstrap(200, seed=1).summary()["std_error"], fit.std_errors, rtol=0.2)
    found = fit.predict(kind="cumulative_hazard", times=90, level=0.999).iloc[0]
    assert found["lower"] < truth(90) < found["upper"] < 1.05 * found["lower"]
    assert fit.q_test(99, seed=1).p_value > 0.01
    laws = jp.compare_laws(TABLE, data, families=[InverseGaussian], transforms=[Ageing])
    assert laws.table.loc[0, ["family", "transform"]].tolist() == ["InverseGaussian", "Ageing"]
    with pytest.raises(jp.DataError, match="your own code"):
        fit.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


class Undeclared(InverseGaussian):
    extra: float


class Levelless(Transform):
    def log_l(self, t):
        return jnp.log(t)


class Falling(Ageing):
    def log_l(self, t):
        return -super().log_l(t)


class Squared(Ageing):
    def log_l(self, t):
        return 2 * super().log_l(t)


class Clashing(InverseGaussian):
    beta: float = parameter("real")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": Undeclared}, "'extra' of Undeclared is not declared"),
        ({"family": Family}, "must define cumulative_hazard"),
        ({"family": InverseGaussian(1.0)}, "the class itself"),
        ({"family": Clashing}, "both have a parameter 'beta'"),
        ({"transform": Levelless}, "exactly one parameter"),
        ({"transform": Falling}, "must rise"),
        ({"transform": Squared}, "plus its slope"),
    ],
)
def test_a_part_that_would_give_a_wrong_curve_is_refused(options, message):
    with pytest.raises(jp.DataError, match=message):
        jp.Parametric(TABLE, **options)
