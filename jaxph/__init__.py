"""Hazard and rate models, fitted by maximum likelihood in JAX."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxph._version import __version__ as __version__

# Names load on first use, so that a program imports only the libraries it needs.
_HOMES = {
    "Adam": "_solvers.adam",
    "Bootstrap": "_results.bootstrap",
    "CompetingRisks": "_models.piecewise.model",
    "ConvergenceError": "_errors",
    "Cox": "_models.cox.model",
    "Custom": "_models.custom.model",
    "DataError": "_errors",
    "DataWarning": "_errors",
    "Fit": "_results.fit",
    "Fits": "_results.fits",
    "Frailty": "_models.frailty.description",
    "LeastSquares": "_models.regression.least_squares",
    "Logistic": "_models.regression.logistic",
    "MultiState": "_models.multistate.model",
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
    "empirical": "_observed.summaries",
    "enable_compilation_cache": "_solvers.cache",
    "life_table": "_standardize.life_tables.table",
    "load": "_saved.load",
    "logrank_test": "_models.cox.model",
    "plot_curves": "_report.plots.effects",
    "plot_empirical": "_observed.figure",
    "plot_trend": "_report.plots.trends",
    "rates": "_standardize.rates",
    "read_hmd": "_files.hmd",
    "read_table": "_files.table",
    "split": "_observed.splitting",
    "standardize_direct": "_standardize.rates",
    "standardize_indirect": "_standardize.rates",
    "standardize_model": "_standardize.model_based",
    "tabulate": "_observed.tabulation",
    "trend_test": "_standardize.trend",
}
_PUBLIC = sorted([*_HOMES, "__version__", "datasets", "laws", "likelihoods"])

# Type checkers and editors cannot follow a computed __all__, and read these imports instead.
if TYPE_CHECKING:
    from jaxph import datasets as datasets
    from jaxph import laws as laws
    from jaxph import likelihoods as likelihoods
    from jaxph._errors import ConvergenceError as ConvergenceError
    from jaxph._errors import DataError as DataError
    from jaxph._errors import DataWarning as DataWarning
    from jaxph._files.hmd import read_hmd as read_hmd
    from jaxph._files.table import read_table as read_table
    from jaxph._models.cox.model import Cox as Cox
    from jaxph._models.cox.model import logrank_test as logrank_test
    from jaxph._models.custom.model import Custom as Custom
    from jaxph._models.frailty.description import Frailty as Frailty
    from jaxph._models.multistate.model import MultiState as MultiState
    from jaxph._models.parametric.combined import combine_causes as combine_causes
    from jaxph._models.parametric.comparison import compare_laws as compare_laws
    from jaxph._models.parametric.model import Parametric as Parametric
    from jaxph._models.piecewise.model import CompetingRisks as CompetingRisks
    from jaxph._models.piecewise.model import PiecewiseExponential as PiecewiseExponential
    from jaxph._models.piecewise.shifts.plan import Shift as Shift
    from jaxph._models.regression.least_squares import LeastSquares as LeastSquares
    from jaxph._models.regression.logistic import Logistic as Logistic
    from jaxph._models.regression.poisson import NegativeBinomial as NegativeBinomial
    from jaxph._models.regression.poisson import Poisson as Poisson
    from jaxph._models.regression.zero_inflated import ZeroInflatedPoisson as ZeroInflatedPoisson
    from jaxph._observed.figure import plot_empirical as plot_empirical
    from jaxph._observed.splitting import split as split
    from jaxph._observed.summaries import empirical as empirical
    from jaxph._observed.tabulation import tabulate as tabulate
    from jaxph._populations.ages import age_bounds as age_bounds
    from jaxph._report.plots.effects import plot_curves as plot_curves
    from jaxph._report.plots.trends import plot_trend as plot_trend
    from jaxph._results.bootstrap import Bootstrap as Bootstrap
    from jaxph._results.fit import Fit as Fit
    from jaxph._results.fit import anova as anova
    from jaxph._results.fits import Fits as Fits
    from jaxph._saved.load import load as load
    from jaxph._solvers.adam import Adam as Adam
    from jaxph._solvers.cache import enable_compilation_cache as enable_compilation_cache
    from jaxph._solvers.newton import Newton as Newton
    from jaxph._standardize.life_tables.table import life_table as life_table
    from jaxph._standardize.model_based import standardize_model as standardize_model
    from jaxph._standardize.rates import rates as rates
    from jaxph._standardize.rates import standardize_direct as standardize_direct
    from jaxph._standardize.rates import standardize_indirect as standardize_indirect
    from jaxph._standardize.trend import trend_test as trend_test
else:
    __all__ = _PUBLIC


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'jaxph' has no attribute {name!r}")
    # The collector would search the libraries again and again as they load, to no purpose.
    collecting = gc.isenabled()
    gc.disable()
    try:
        home = import_module(f"jaxph.{_HOMES.get(name, name)}")
    finally:
        if collecting:
            gc.enable()
    globals()[name] = getattr(home, name) if name in _HOMES else home
    return globals()[name]


def __dir__() -> list[str]:
    return list(_PUBLIC)
