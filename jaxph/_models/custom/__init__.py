"""A user's own log-likelihood on the engine."""

from jaxph._models.custom.model import Custom

__all__ = ["Custom"]
