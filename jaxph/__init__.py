"""Hazard and rate models, fitted by maximum likelihood in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxph._version import __version__

if TYPE_CHECKING:
    from jaxph import datasets, laws, likelihoods
    from jaxph._data.ages import age_bounds
    from jaxph._data.read import read_hmd, read_table
    from jaxph._errors import ConvergenceError, DataError, DataWarning
    from jaxph._inference.anova import anova
    from jaxph._inference.bootstrap import Bootstrap
    from jaxph._inference.fit import Fit
    from jaxph._inference.fits import Fits
    from jaxph._load import load
    from jaxph._models.combine_causes import combine_causes
    from jaxph._models.compare_laws import compare_laws
    from jaxph._models.competing import CompetingRisks
    from jaxph._models.custom import Custom
    from jaxph._models.empirical import empirical
    from jaxph._models.least_squares import LeastSquares
    from jaxph._models.logistic import Logistic
    from jaxph._models.negative_binomial import NegativeBinomial
    from jaxph._models.parametric import Parametric
    from jaxph._models.piecewise import PiecewiseExponential
    from jaxph._models.poisson import Poisson
    from jaxph._models.shifts import Shift
    from jaxph._models.tabulate import tabulate
    from jaxph._models.zero_inflated import ZeroInflatedPoisson
    from jaxph._report.plots.trends import plot_trend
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
    "Bootstrap": "_inference.bootstrap",
    "CompetingRisks": "_models.competing",
    "ConvergenceError": "_errors",
    "Custom": "_models.custom",
    "DataError": "_errors",
    "DataWarning": "_errors",
    "Fit": "_inference.fit",
    "Fits": "_inference.fits",
    "LeastSquares": "_models.least_squares",
    "Logistic": "_models.logistic",
    "NegativeBinomial": "_models.negative_binomial",
    "Newton": "_solvers.newton",
    "Parametric": "_models.parametric",
    "PiecewiseExponential": "_models.piecewise",
    "Poisson": "_models.poisson",
    "Shift": "_models.shifts",
    "ZeroInflatedPoisson": "_models.zero_inflated",
    "age_bounds": "_data.ages",
    "anova": "_inference.anova",
    "combine_causes": "_models.combine_causes",
    "compare_laws": "_models.compare_laws",
    "empirical": "_models.empirical",
    "enable_compilation_cache": "_solvers.cache",
    "load": "_load",
    "plot_trend": "_report.plots.trends",
    "rates": "_standardize.rates",
    "read_hmd": "_data.read",
    "read_table": "_data.read",
    "standardize_direct": "_standardize.direct",
    "standardize_indirect": "_standardize.indirect",
    "standardize_model": "_standardize.model_based",
    "tabulate": "_models.tabulate",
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
