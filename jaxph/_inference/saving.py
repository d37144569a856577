"""The file of a saved fit: versioned JSON that holds data only."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxph._errors import DataError
from jaxph._inference.estimates import Estimates, Status
from jaxph._report.atomic import write_atomically
from jaxph._version import __version__

if TYPE_CHECKING:
    from jaxph._inference.fit import Fit

FORMAT = "jaxph-fit"
VERSION = 1
_DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}


def save_fit(fit: "Fit", path: str | os.PathLike[str]) -> None:
    """Write `fit` whole, or leave `path` as it was."""
    content = {
        "form": fit._form.state(fit),
        "model": type(fit.model).__name__,
        "arguments": fit.model._arguments(),
        "weighting": asdict(fit._weighting),
        "notes": fit._data_notes,
        "estimates": _estimates_state(fit._estimates),
    }
    if not type(fit.model).__module__.startswith("jaxph."):
        raise DataError("This model holds your own code, which a saved fit never does.")
    encoded = encode(content)
    head = {"format": FORMAT, "version": VERSION, "written_by": f"jaxph {__version__}"}
    text = json.dumps({**head, "sha256": checksum(encoded), "fit": encoded}, allow_nan=False)
    write_atomically(path, (text + "\n").encode())


def checksum(encoded: Any) -> str:
    """A digest of the content, however it is spaced or spelt. It shows damage, not forgery."""
    # Other JSON tools may write 12.0 as 12, and -0.0 as 0.
    numbers = json.loads(json.dumps(encoded), parse_int=float, parse_float=lambda x: float(x) + 0.0)
    return hashlib.sha256(json.dumps(numbers, sort_keys=True).encode()).hexdigest()


def encode(value: Any) -> Any:
    """`value` as strict JSON. Arrays, infinities and dicts with other keys than text are tagged."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, np.ndarray):
        values = [_number(item) for item in value.ravel().tolist()]
        return {"$array": _DTYPES[value.dtype.kind], "shape": list(value.shape), "values": values}
    if isinstance(value, np.generic):
        value = value.item()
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


def restore_estimates(state: dict[str, Any]) -> Estimates:
    """The estimates that a file holds."""
    sandwich = dict(state["sandwich"])
    if sandwich:
        from scipy import sparse

        rows, columns, values = sandwich["own_pairs"]
        size = state["own"].shape[1]
        sandwich["own_pairs"] = np.empty(1, dtype=object)
        sandwich["own_pairs"][0] = sparse.csr_array((values, (rows, columns)), shape=(size, size))
    estimates = Estimates(**{**state, "sandwich": sandwich})
    k, m = estimates.theta.shape[-1], estimates.eliminated.shape[-1]
    numbers = {"theta": (k,), "drift": (k,), "core": (k, k), "flat": (k, k), "value": ()}
    check_arrays(state, "f", {**numbers, "eliminated": (m,), "own": (m,), "loading": (m, k)})
    if sandwich:
        check_arrays(sandwich, "f", {"cross": (m, k)})
    if (plain := estimates.model_based) is not None:
        check_arrays(vars(plain), "f", {"core": (k, k), "own": (m,)})
    check_arrays(state, "i", {"status": (), "n_steps": ()})
    check_arrays(estimates.statistics, "bif", dict.fromkeys(estimates.statistics, ()))
    if not Status.CONVERGED <= estimates.status[0] <= Status.STOPPED:
        raise ValueError("its status is not that of a fit")
    return estimates


def check_arrays(arrays: dict[str, Any], kinds: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse loaded arrays of one fit unless they have these NumPy kinds and shapes."""
    for name, shape in shapes.items():
        if arrays[name].shape != (1, *shape) or arrays[name].dtype.kind not in kinds:
            raise ValueError(f"{name!r} has the wrong shape or type")


def _estimates_state(estimates: Estimates) -> dict[str, Any]:
    state = {f.name: getattr(estimates, f.name) for f in fields(estimates) if f.name != "memo"}
    if estimates.sandwich:
        pairs = estimates.sandwich["own_pairs"][0].tocoo()
        state["sandwich"] = {**estimates.sandwich, "own_pairs": [pairs.row, pairs.col, pairs.data]}
    return state


def _number(value: Any) -> Any:
    return value if math.isfinite(value) else repr(value)
