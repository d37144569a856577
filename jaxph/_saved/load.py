"""A saved file, back as a fit."""

import json
import math
import os
from functools import partial
from typing import Any

import numpy as np

from jaxph import _limits
from jaxph._errors import DataError
from jaxph._inference.estimates import Covariance, Estimates, Roles, Statistics, Status
from jaxph._inference.fitted import Fitted
from jaxph._inference.sample import Weighting
from jaxph._limits import check_limit
from jaxph._models.cox.form import CoxForm
from jaxph._models.cox.model import Cox
from jaxph._models.multistate.form import MultiStateForm
from jaxph._models.multistate.model import MultiState
from jaxph._models.parametric.form import LawForm
from jaxph._models.parametric.frailty import FrailLaw
from jaxph._models.parametric.model import Parametric
from jaxph._models.piecewise.form import PiecewiseForm
from jaxph._models.piecewise.frailty import FrailPiecewise
from jaxph._models.piecewise.model import CompetingRisks, PiecewiseExponential
from jaxph._models.regression import least_squares, logistic, poisson, zero_inflated
from jaxph._records import arrays_in
from jaxph._results.fit import Fit
from jaxph._results.printing import fit_document
from jaxph._results.saving import FORMAT, VERSION, checksum, decode
from jaxph._saved import format1

_BYTES_AT_ONCE = 2**20
# A file chooses among these, and can name nothing else.
_FORMS: dict[type, Any] = {
    CompetingRisks: PiecewiseForm,
    Cox: CoxForm,
    MultiState: MultiStateForm,
    PiecewiseExponential: PiecewiseForm,
    Parametric: LawForm,
    least_squares.LeastSquares: least_squares.LeastSquaresForm,
    logistic.Logistic: logistic.LogisticForm,
    poisson.NegativeBinomial: poisson.NegativeBinomialForm,
    poisson.Poisson: poisson.PoissonForm,
    zero_inflated.ZeroInflatedPoisson: zero_inflated.ZeroInflatedForm,
}
_FRAIL_FORMS: dict[type, Any] = {
    PiecewiseExponential: FrailPiecewise,
    Parametric: FrailLaw,
    poisson.Poisson: poisson.FrailPoisson,
}


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a saved fit.

    Args:
        path: A file that `Fit.save` wrote.

    Returns:
        A fit that predicts as the original did, and holds no rows.

    Example:
        >>> jp.Poisson("deaths ~ sex", exposure="person_years").fit(road).save("fit.json")
        >>> jp.load("fit.json").model.formula
        'deaths ~ sex'
    """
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
        if version not in range(1, VERSION + 1) or checksum(saved["fit"]) != saved["sha256"]:
            raise ValueError("its content is not what was written")
        return _restore(decode(saved["fit"]), version == 1)
    except Exception as error:  # Anything at all may be wrong in a file that was edited.
        raise DataError(f"{name} is damaged: {error}. Fit and save the model again.") from error


def _read(path: str | os.PathLike[str], name: str) -> bytearray:
    text = bytearray()
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A pipe has no size until it is read.
        while size <= _limits.SAVED_BYTES and (part := file.read(_BYTES_AT_ONCE)):
            if not text and len(part) == _BYTES_AT_ONCE and b"{" not in part:
                raise DataError(f"{name} is not a fit saved by jaxph.")
            text += part
            size = max(size, len(text))
    check_limit(size, _limits.SAVED_BYTES, f"Bytes in {name}", "It is too large to be a saved fit.")
    return text


def _within(n_bytes: int, name: str, value: dict[str, Any]) -> dict[str, Any]:
    """Refuse an array larger than its file. An empty one could claim any length on other axes."""
    shape = value.get("shape") if "$array" in value else None
    lengths = [n for n in shape if isinstance(n, int) and n] if isinstance(shape, list) else []
    if len(lengths) > 64 or abs(math.prod(lengths)) > n_bytes:
        raise DataError(f"{name} is damaged: an array claims to be larger than the file.")
    return value


def _restore(content: dict[str, Any], is_format1: bool) -> Fit:
    kind = {kind.__name__: kind for kind in _FORMS}[content["model"]]
    form_type = (_FORMS if content["arguments"].get("frailty") is None else _FRAIL_FORMS)[kind]
    model = kind(**form_type.loaded_arguments(content["arguments"]))
    if is_format1:
        form = form_type.restored(model, format1.form_state(form_type, content["form"]))
        estimates = format1.estimates_of(form, content["estimates"])
    else:
        form = form_type.restored(model, content["form"])
        estimates = _estimates_of(content["estimates"], form.blank_support())
        if content["terms"] != form.terms.names:
            raise ValueError("its terms are not those of its model")
    estimates = estimates._replace(covariance=_with_sparse_pairs(estimates.covariance))
    _check(estimates, len(form.terms), form.terms.n_baseline, form.blank_support())
    notes = [str(note) for note in content["notes"]]
    fitted = Fitted(form, estimates, Weighting(**content["weighting"]), notes)
    # Laying the fit out shows whether its parts agree with each other.
    fit_document(fitted)
    return Fit(model, fitted)


def _estimates_of(saved: dict[str, Any], blank: Any) -> Estimates:
    fields = saved["support"]
    support = type(blank)(**fields) if hasattr(blank, "_fields") else tuple(fields)
    return Estimates(**saved)._replace(
        covariance=Covariance(**saved["covariance"]),
        model_based=None if saved["model_based"] is None else Covariance(**saved["model_based"]),
        roles=Roles(**saved["roles"]),
        statistics=Statistics(**saved["statistics"]),
        support=support,
        maximum=None,
    )


def _with_sparse_pairs(covariance: Covariance) -> Covariance:
    if covariance.pairs is None:
        return covariance
    from scipy import sparse

    (rows, columns, values), pairs = covariance.pairs, np.empty(1, dtype=object)
    pairs[0] = sparse.csr_array((values, (rows, columns)), shape=(covariance.own.shape[1],) * 2)
    return covariance._replace(pairs=pairs)


def _check(estimates: Estimates, n_terms: int, n_baseline: int, blank_support: Any) -> None:
    """Refuse arrays whose shapes or NumPy kinds are not those of one fit."""
    k, m = estimates.slopes.shape[2], estimates.covariance.own.shape[1]
    expected: list[tuple[Any, str, tuple[int, ...]]] = [
        (estimates.values, "f", (n_terms,)),
        (estimates.slopes, "f", (n_terms, k)),
        (estimates.flat, "f", (k, estimates.flat.shape[2])),
        (estimates.drift, "f", (k,)),
        (estimates.aliases, "f", (n_terms, estimates.aliases.shape[2])),
        (estimates.status, "i", ()),
        *((mask, "b", (n_terms,)) for mask in estimates.roles),
        *((values, "bif", ()) for values in estimates.statistics if values is not None),
    ]
    for factors in filter(None, [estimates.covariance, estimates.model_based]):
        expected += [(factors.core, "f", (k, k)), (factors.own, "f", (m,))]
        if factors.cross is not None or factors.pairs is not None:
            expected.append((factors.cross, "f", (m, k)))
    if n_baseline > 0 or estimates.one_event is not None:
        expected.append((estimates.one_event, "f", (n_baseline,)))
    for values, blank in zip(estimates.support, arrays_in(blank_support), strict=True):
        expected.append((values, blank.dtype.kind, blank.shape[1:]))
    if any(v.shape != (1, *shape) or v.dtype.kind not in kinds for v, kinds, shape in expected):
        raise ValueError("an array has the wrong shape or type")
    if not Status.CONVERGED <= estimates.status[0] <= Status.STOPPED or m not in (0, n_baseline):
        raise ValueError("its estimates are not those of a fit")
