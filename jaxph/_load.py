"""A saved file, back as a fit."""

import json
import os
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxph._errors import DataError
from jaxph._inference.fit import Fit
from jaxph._inference.sample import Weighting
from jaxph._inference.saving import FORMAT, VERSION, checksum, decode, restore_estimates
from jaxph._solvers.newton import Newton

# A file chooses among these, and can name nothing else.
_MODULES = {
    "CompetingRisks": "competing",
    "LeastSquares": "least_squares",
    "Logistic": "logistic",
    "NegativeBinomial": "negative_binomial",
    "Parametric": "parametric",
    "PiecewiseExponential": "piecewise",
    "Poisson": "poisson",
    "ZeroInflatedPoisson": "zero_inflated",
}


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. It predicts as the original did, and holds no rows."""
    name = repr(os.fspath(path))
    try:
        saved = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"{name} cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name} is damaged, or is not a saved fit: it is not JSON.") from error
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise DataError(f"{name} is not a fit saved by jaxph.")
    version = saved.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{name} has format version {version}, from a newer jaxph; this one reads up to "
            f"version {VERSION}. Upgrade jaxph."
        )
    try:
        if version != VERSION or checksum(saved["fit"]) != saved["sha256"]:
            raise ValueError("its content is not what was written")
        return _restore(decode(saved["fit"]))
    except Exception as error:  # Anything at all may be wrong in a file that was edited.
        raise DataError(f"{name} is damaged: {error}. Fit and save the model again.") from error


def _restore(content: dict[str, Any]) -> Fit:
    module = import_module(f"jaxph._models.{_MODULES[content['model']]}")
    model = getattr(module, content["model"])._from_arguments(content["arguments"])
    form, estimates = model._restore(content["form"]), restore_estimates(content["estimates"])
    form.check_loaded(estimates)
    weighting, notes = Weighting(**content["weighting"]), map(str, content["notes"])
    fit = Fit(model, form, estimates, weighting, list(notes), None, Newton())
    # Laying the fit out shows whether its parts agree with each other.
    fit._document()
    return fit
