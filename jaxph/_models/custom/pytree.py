"""A user's pytree of parameters, as one named vector."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxph._errors import DataError


@dataclass(frozen=True)
class Pytree:
    """Where each number of a vector goes in the user's parameters."""

    structure: Any
    shapes: tuple[tuple[int, ...] | None, ...]  # None for a leaf that is not a parameter
    others: tuple[Any, ...]

    @classmethod
    def of(cls, init: Any) -> tuple["Pytree", list[str], np.ndarray]:
        """The layout of `init`, a name for each parameter, and their values."""
        pairs, structure = jax.tree.flatten_with_path(init)
        # In a module, plain numbers are settings. Elsewhere `{"a": 0}` means a parameter.
        parts = jax.tree.leaves(init, is_leaf=lambda part: isinstance(part, eqx.Module))
        in_module = [isinstance(part, eqx.Module) for part in parts for _ in jax.tree.leaves(part)]
        shapes: list[tuple[int, ...] | None] = []
        others, names, values = [], [], []
        for (path, leaf), setting in zip(pairs, in_module, strict=True):
            numeric = eqx.is_array_like(leaf) and np.asarray(leaf).dtype.kind in "iuf"
            if not numeric or (setting and not eqx.is_inexact_array(leaf)):
                shapes.append(None)
                others.append(_Constant(leaf) if eqx.is_array(leaf) else leaf)
                continue
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            shapes.append(np.shape(leaf))
            values.append(np.asarray(leaf, dtype=np.float64).ravel())
            names += [name + (str(list(i)) if i else "") for i in np.ndindex(np.shape(leaf))]
        if not names:
            raise DataError("init holds no numbers. Give starting values, such as {'rate': 0.1}.")
        return cls(structure, tuple(shapes), tuple(others)), names, np.concatenate(values)

    def build(self, vector: Any) -> Any:
        """The user's parameters with the values in `vector`."""
        leaves, others, first = [], iter(self.others), 0
        for shape in self.shapes:
            if shape is None:
                other = next(others)
                leaves.append(other.value if isinstance(other, _Constant) else other)
                continue
            size = int(np.prod(shape))
            leaves.append(vector[first : first + size].reshape(shape) if shape else vector[first])
            first += size
        return self.structure.unflatten(leaves)


@dataclass(frozen=True, eq=False)
class _Constant:
    """An array that is no parameter, made hashable."""

    value: Any
