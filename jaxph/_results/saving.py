"""The file of a saved fit: versioned JSON that holds data only. docs/saving.md has the format."""

import hashlib
import json
import math
import os
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from jaxph import _limits
from jaxph._errors import DataError
from jaxph._inference.abilities import Saves
from jaxph._inference.estimates import Covariance
from jaxph._inference.fitted import Fitted
from jaxph._limits import check_limit
from jaxph._report.atomic import write_atomically
from jaxph._version import __version__

FORMAT = "jaxph-fit"
VERSION = 2
_DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}


def save_fit(model: Any, fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a fit whole, or leave `path` as it was."""
    form, estimates = fitted.form, fitted.estimates
    if not isinstance(form, Saves) or not type(model).__module__.startswith("jaxph."):
        raise DataError("This model holds your own code, which a saved fit never does.")
    arguments = {field.name: getattr(model, field.name) for field in fields(model)}
    numbers = estimates._replace(covariance=_listed(estimates.covariance))._asdict()
    del numbers["maximum"]
    content = {
        "model": type(model).__name__,
        "arguments": form.saved_arguments(arguments),
        "form": form.state(fitted),
        "weighting": asdict(fitted.weighting),
        "notes": fitted.data_notes,
        "terms": form.terms.names,
        "estimates": numbers,
    }
    encoded = encode(content)
    head = {"format": FORMAT, "version": VERSION, "written_by": f"jaxph {__version__}"}
    text = json.dumps({**head, "sha256": checksum(encoded), "fit": encoded}, allow_nan=False)
    size = len(text) + 1
    check_limit(size, _limits.SAVED_BYTES, "Bytes in the saved fit", "Use fewer strata or terms.")
    write_atomically(path, (text + "\n").encode())


def _listed(covariance: Covariance) -> Any:
    """`covariance` with its sparse pairs as rows, columns and values."""
    pairs = None if covariance.pairs is None else covariance.pairs[0].tocoo()
    return {**covariance._asdict(), "pairs": None if pairs is None else [*pairs.coords, pairs.data]}


def checksum(encoded: Any) -> str:
    """A digest of the content, however it is spaced or spelt. It shows damage, not forgery."""
    # Other JSON tools may write 12.0 as 12, and -0.0 as 0.
    numbers = json.loads(json.dumps(encoded), parse_int=float, parse_float=lambda x: float(x) + 0.0)
    return hashlib.sha256(json.dumps(numbers, sort_keys=True).encode()).hexdigest()


def encode(value: Any) -> Any:
    """`value` as strict JSON. Arrays, infinities and dicts with other keys than text are tagged."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, np.ndarray):
        values = [item if math.isfinite(item) else repr(item) for item in value.ravel().tolist()]
        return {"$array": _DTYPES[value.dtype.kind], "shape": list(value.shape), "values": values}
    if isinstance(value, np.generic):
        value = value.item()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        if all(isinstance(key, str) and key[:1] != "$" for key in value):
            return {key: encode(item) for key, item in value.items()}
        return {"$pairs": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise DataError(f"A saved fit cannot hold a {type(value).__name__}.")


def decode(value: Any) -> Any:
    """The inverse of `encode`, with tuples as lists."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        if value["$array"] not in _DTYPES.values():
            raise ValueError("an array has an unknown type")
        numbers = [float(item) if isinstance(item, str) else item for item in value["values"]]
        return np.array(numbers, dtype=value["$array"]).reshape(value["shape"])
    if "$pairs" in value:
        return {decode(key): decode(item) for key, item in value["$pairs"]}
    if "$float" in value:
        return float(value["$float"])
    return {key: decode(item) for key, item in value.items()}
