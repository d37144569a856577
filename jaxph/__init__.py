"""Hazard and rate models, fitted by maximum likelihood in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxph._version import __version__

if TYPE_CHECKING:
    from jaxph import datasets, laws, likelihoods
    from jaxph._errors import ConvergenceError, DataError, DataWarning
    from jaxph._files import read_hmd, read_table
    from jaxph._models.custom.model import Custom
    from jaxph._models.parametric.combined import combine_causes
    from jaxph._models.parametric.comparison import compare_laws
    from jaxph._models.parametric.model import Parametric
    from jaxph._models.piecewise.model import CompetingRisks, PiecewiseExponential
    from jaxph._models.piecewise.shifts.plan import Shift
    from jaxph._models.regression.least_squares import LeastSquares
    from jaxph._models.regression.logistic import Logistic
    from jaxph._models.regression.poisson import NegativeBinomial, Poisson
    from jaxph._models.regression.zero_inflated import ZeroInflatedPoisson
    from jaxph._observed.empirical import empirical
    from jaxph._observed.tabulate import tabulate
    from jaxph._populations.ages import age_bounds
    from jaxph._report.plots.trends import plot_trend
    from jaxph._results.bootstrap import Bootstrap
    from jaxph._results.fit import Fit, anova
    from jaxph._results.fits import Fits
    from jaxph._saved.load import load
    from jaxph._solvers.adam import Adam
    from jaxph._solvers.cache import enable_compilation_cache
    from jaxph._solvers.newton import Newton
    from jaxph._standardize.direct import standardize_direct
    from jaxph._standardize.indirect import standardize_indirect
    from jaxph._standardize.model_based import standardize_model
    from jaxph._standardize.rates import rates
    from jaxph._standardize.trend import trend_test

__all__ = [
    "Adam",
    "Bootstrap",
    "CompetingRisks",
    "ConvergenceError",
    "Custom",
    "DataError",
    "DataWarning",
    "Fit",
    "Fits",
    "LeastSquares",
    "Logistic",
    "NegativeBinomial",
    "Newton",
    "Parametric",
    "PiecewiseExponential",
    "Poisson",
    "Shift",
    "ZeroInflatedPoisson",
    "__version__",
    "age_bounds",
    "anova",
    "combine_causes",
    "compare_laws",
    "datasets",
    "empirical",
    "enable_compilation_cache",
    "laws",
    "likelihoods",
    "load",
    "plot_trend",
    "rates",
    "read_hmd",
    "read_table",
    "standardize_direct",
    "standardize_indirect",
    "standardize_model",
    "tabulate",
    "trend_test",
]

# Names load on first use, so that a program imports only the libraries it needs.
_HOMES = {
    "Adam": "_solvers.adam",
    "Bootstrap": "_results.bootstrap",
    "CompetingRisks": "_models.piecewise.model",
    "ConvergenceError": "_errors",
    "Custom": "_models.custom.model",
    "DataError": "_errors",
    "DataWarning": "_errors",
    "Fit": "_results.fit",
    "Fits": "_results.fits",
    "LeastSquares": "_models.regression.least_squares",
    "Logistic": "_models.regression.logistic",
    "NegativeBinomial": "_models.regression.poisson",
    "Newton": "_solvers.newton",
    "Parametric": "_models.parametric.model",
    "PiecewiseExponential": "_models.piecewise.model",
    "Poisson": "_models.regression.poisson",
    "Shift": "_models.piecewise.shifts.plan",
    "ZeroInflatedPoisson": "_models.regression.zero_inflated",
    "age_bounds": "_populations.ages",
    "anova": "_results.fit",
    "combine_causes": "_models.parametric.combined",
    "compare_laws": "_models.parametric.comparison",
    "empirical": "_observed.empirical",
    "enable_compilation_cache": "_solvers.cache",
    "load": "_saved.load",
    "plot_trend": "_report.plots.trends",
    "rates": "_standardize.rates",
    "read_hmd": "_files",
    "read_table": "_files",
    "standardize_direct": "_standardize.direct",
    "standardize_indirect": "_standardize.indirect",
    "standardize_model": "_standardize.model_based",
    "tabulate": "_observed.tabulate",
    "trend_test": "_standardize.trend",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxph' has no attribute {name!r}")
    if name not in _HOMES:
        return import_module(f"jaxph.{name}")
    globals()[name] = getattr(import_module(f"jaxph.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
