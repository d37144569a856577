"""A saved file, back as a fit."""

import json
import math
import os
from functools import partial
from importlib import import_module
from typing import Any

from jaxph._errors import DataError
from jaxph._inference.fit import Fit
from jaxph._inference.sample import Weighting
from jaxph._inference.saving import FORMAT, VERSION, checksum, decode, restore_estimates
from jaxph._limits import check_limit
from jaxph._solvers.newton import Newton

# The largest baseline that jaxph fits, with robust errors, takes about 2.5 GB.
_MOST_BYTES = 3_000_000_000
_BYTES_AT_ONCE = 2**20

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
        text = _read(path, name)
        saved = json.loads(text, object_hook=partial(_within, len(text), name))
    except DataError:
        raise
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


def _read(path: str | os.PathLike[str], name: str) -> bytearray:
    text = bytearray()
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A pipe has no size until it is read.
        while size <= _MOST_BYTES and (part := file.read(_BYTES_AT_ONCE)):
            if not text and len(part) == _BYTES_AT_ONCE and b"{" not in part:
                raise DataError(f"{name} is not a fit saved by jaxph.")
            text += part
            size = max(size, len(text))
    check_limit(size, _MOST_BYTES, f"Bytes in {name}", "It is too large to be a saved fit.")
    return text


def _within(n_bytes: int, name: str, value: dict[str, Any]) -> dict[str, Any]:
    """Refuse an array larger than its file. An empty one could claim any length on other axes."""
    shape = value.get("shape") if "$array" in value else None
    lengths = [n for n in shape if isinstance(n, int) and n] if isinstance(shape, list) else []
    if len(lengths) > 64 or abs(math.prod(lengths)) > n_bytes:
        raise DataError(f"{name} is damaged: an array claims to be larger than the file.")
    return value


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
