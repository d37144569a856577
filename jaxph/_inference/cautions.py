"""What a result says when it rests on an assumption that the fit, or the data, do not share."""

import numpy as np

from jaxph._data.notes import warn
from jaxph._inference.estimates import Estimates
from jaxph._inference.form import Form
from jaxph._inference.sample import Weighting

# At this dispersion, 95% intervals cover 89%.
_PLAIN_DISPERSION, _PLAIN_P = 1.5, 1e-4
WIDER_INTERVALS = "Use robust=True, cluster= or, for a regression of counts, NegativeBinomial."


def overdispersed(form: Form, estimates: Estimates) -> np.ndarray:
    """Which fits have outcomes that plainly vary more than their model allows."""
    found = estimates.statistics
    if form.fits_dispersion or "df_t" in found or not {"loglik", "pearson"} <= set(found):
        return np.zeros(len(estimates), dtype=bool)
    from scipy import special

    # Small expected counts inflate Pearson's statistic, and middling ones the deviance. Neither
    # says anything of 0/1 records, or of cells that average under one event.
    statistic, df = np.minimum(found["pearson"], found["deviance"]), found["df_resid"]
    plain = (statistic > _PLAIN_DISPERSION * df) & (special.chdtrc(df, statistic) < _PLAIN_P)
    filled = found.get("events", np.inf) > df + found["n_params"]
    return plain & filled & (df > 0) & ~estimates.failed


def dispersion_notes(form: Form, estimates: Estimates, remedy: str) -> list[str]:
    """The note on one fit's model-based intervals, if it is overdispersed."""
    if not overdispersed(form, estimates)[0]:
        return []
    ratio = estimates.statistics["pearson"][0] / estimates.statistics["df_resid"][0]
    return [
        f"The data are overdispersed, or the model fits badly: Pearson's statistic is {ratio:,.1f} "
        f"times its df, so these intervals are too narrow. {remedy}"
    ]


def warn_if_ignored(weighting: Weighting, method: str, remedy: str = "") -> None:
    """Say that `method`, which trusts the likelihood, does not use the fit's sandwich."""
    if weighting.is_sandwich:
        errors = "survey" if weighting.is_survey else "robust and clustered"
        warn(f"{method} ignores {errors} errors. {remedy}".strip())
