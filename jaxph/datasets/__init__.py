"""The data sets that come with jaxph."""

from importlib.resources import files

import pandas as pd

from jaxph._errors import DataError, suggestion

__all__ = ["catalog", "load"]


def catalog() -> pd.DataFrame:
    """List the bundled data sets.

    Returns:
        A frame with the `name`, `content` and `credit` of each.

    Example:
        >>> jp.datasets.catalog()["name"].head(2).tolist()
        ['mgus', 'denmark']
    """
    lines = (files(__name__) / "CREDITS.md").read_text(encoding="utf-8").splitlines()
    rows = [line.replace("`", "").strip("| ").split(" | ") for line in lines if line[:3] == "| `"]
    return pd.DataFrame(rows, columns=["name", "content", "credit"])


def load(name: str) -> pd.DataFrame:
    """Read a bundled data set.

    Args:
        name: One of the names in `catalog()`, which also has the credits.

    Returns:
        A new frame, which is yours to change.

    Example:
        >>> jp.datasets.load("mgus").shape
        (1384, 8)
    """
    names = catalog()["name"].tolist()
    if name not in names:
        raise DataError(f"There is no data set {name!r}. {suggestion(name, names, 'data sets')}")
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
