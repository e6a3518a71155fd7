"""Values that are affine, entry by entry, in others. They show which `where` is a kink."""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from mojax._numerics.arithmetic import epsilon, ratio
from mojax._tracing.rewriting import Writer

# For the slot of each term the slot of its coefficient, and for None that of the constant.
Form: TypeAlias = dict[int | None, int]
# A longer sum becomes a term itself, so that the work stays linear in the program's length.
_MOST_TERMS = 8
# Roundings allowed in a coefficient.
_ROUNDINGS = 8


def terms(*forms: Form) -> frozenset[int]:
    return frozenset(name for form in forms for name in form if name is not None)


class Algebra:
    """Writes the steps that compute coefficients. They depend on constants alone."""

    def __init__(self, writer: Writer, dtype: Any) -> None:
        self._writer, self._dtype = writer, dtype
        self.zero = writer.call(jnp.zeros, shape=(), dtype=dtype)
        self.one = writer.call(jnp.ones, shape=(), dtype=dtype)

    def _call(self, function: Any, *slots: int, **options: Any) -> int:
        return self._writer.call(_in_dtype, *slots, function=function, dtype=self._dtype, **options)

    def applied(self, name: str, a: Form, b: Form | None = None) -> Form | None:
        """The result of one of `paths.AFFINE`, or None if it is not affine."""
        if b is None:
            return self.applied("sub", {}, a) if name == "neg" else a
        if name in ("add", "sub"):
            function, names = jnp.add if name == "add" else jnp.subtract, a | b
            if len(names) > _MOST_TERMS:
                return None
            return {
                k: self._call(function, a.get(k, self.zero), b.get(k, self.zero)) for k in names
            }
        if name == "mul" and terms(b):
            a, b = b, a
        if terms(b):
            return None
        scaled = jnp.multiply if name == "mul" else jnp.divide
        return {k: self._call(scaled, slot, b[None]) for k, slot in a.items()}

    def chosen(self, h: int, below: Form, above: Form) -> Form:
        """The one on whose side h is."""
        sides = {k: (below.get(k, self.zero), above.get(k, self.zero)) for k in below | above}
        return {k: self._call(_side, h, *both) for k, both in sides.items()}

    def proportion(self, a: Form, b: Form, exact: bool = False) -> int:
        """The slot of α where b = α·a, and of 0 elsewhere. Unless `exact`, b has lost digits."""
        names = [*sorted(terms(a, b)), None]
        slots = (form.get(k, self.zero) for form in (a, b) for k in names)
        return self._call(_proportion, *slots, exact=exact)


def _in_dtype(*operands: Any, function: Any, dtype: Any, **options: Any) -> Array:
    return function(*(jnp.asarray(operand).astype(dtype) for operand in operands), **options)


def _side(h: Array, below: Array, above: Array) -> Array:
    return jnp.where(h > 0, above, below)


def _proportion(*coefficients: Array, exact: bool) -> Array:
    a, b = jnp.split(jnp.stack(jnp.broadcast_arrays(*coefficients)), 2)
    factor = ratio(jnp.sum(a[:-1] * b[:-1], axis=0), jnp.sum(a[:-1] ** 2, axis=0))
    share = _ROUNDINGS * epsilon(a) if exact else epsilon(a) ** 0.5
    fits = jnp.abs(b - factor[None] * a) <= share * jnp.abs(b)
    return jnp.where(jnp.all(fits & jnp.isfinite(b), axis=0), factor, 0)
