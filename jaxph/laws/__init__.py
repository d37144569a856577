"""Parametric laws of mortality as equinox modules.

A `Law` applies a family to a transform L(t) of time, and may add an infant and a Makeham term:

    law = Law(FAMILIES["gamma"](rho2=0.2), TRANSFORMS["gompertz"](alpha=-10.0, k=0.1))
    law.survival(65.0)

Subclass `Family` or `Transform`, declare its fields with `parameter`, and pass the class to
`jaxph.Parametric`. The modules compute in the precision that JAX is set to: float32, or float64
inside `with jax.enable_x64(True)`.
"""

from jaxph.laws._families import FAMILIES, Family
from jaxph.laws._law import Law
from jaxph.laws._parameters import parameter
from jaxph.laws._terms import Infant, Makeham
from jaxph.laws._transforms import TRANSFORMS, Transform

__all__ = ["FAMILIES", "TRANSFORMS", "Family", "Infant", "Law", "Makeham", "Transform", "parameter"]
