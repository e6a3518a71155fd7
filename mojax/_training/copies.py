"""One step of all copies at once."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mojax._model.model import Model
from mojax._numerics.arithmetic import dot
from mojax._training import splitting
from mojax._training.splitting import Split
from mojax._training.steering import Steering, steered
from mojax._values.layout import Layout
from mojax._values.trees import PyTree


class Copies(NamedTuple):
    """Each array has a row for each copy."""

    params: PyTree
    inner: PyTree  # the optimiser's state
    split: Split | None
    steering: Steering


@dataclasses.dataclass(frozen=True)
class Trainer:
    losses: Callable[[PyTree, tuple[Any, ...]], Array]  # f at the variables, all minimised
    layout: Layout
    optimizer: Any
    model: Model | None  # if there is a prox

    def begun(self, x: Array, fun: Array, memory: Array) -> Copies:
        params, zeros = self.layout.variables(x), jnp.zeros_like(x)
        split = None if self.model is None else Split(zeros, zeros, zeros)
        steering = Steering(fun, fun[: fun.shape[1]], memory, jnp.int32(0))
        return Copies(params, jax.vmap(self.optimizer.init)(params), split, steering)

    def stepped(self, copies: Copies, sizes: Array, args: tuple[Any, ...]) -> Copies:
        """One pass forward for all losses, and one backward for their weighted sums."""
        flat = partial(self.layout.ravel, dtype=sizes.dtype)
        smooth, pull_back = jax.vjp(jax.vmap(lambda p: self.losses(p, args)), copies.params)
        penalty = 0 if self.model is None else jax.vmap(self.model.penalty)(flat(copies.params))
        steering, weights, _ = steered(copies.steering.updated(smooth + penalty), sizes)

        def step(own: Copies, gradient: PyTree, weights: Array, smooth: Array) -> Copies:
            params, inner, split, _ = own
            if split is not None:
                gradient = jax.tree.map(jnp.add, gradient, self.layout.variables(split.subgradient))
            moves, inner = self._update(
                gradient,
                inner,
                params,
                dot(smooth, weights),
                lambda p: dot(self.losses(p, args), weights),
            )
            if self.model is None or split is None:
                params = jax.tree.map(lambda p, u: (p + u).astype(p.dtype), params, moves)
                return own._replace(params=params, inner=inner)
            x, given, move = map(flat, (params, gradient, moves))
            x, split = splitting.stepped(self.model, split, x, given, move, weights)
            return own._replace(params=self.layout.variables(x), inner=inner, split=split)

        own = copies._replace(steering=None)  # type: ignore[arg-type]
        moved = jax.vmap(step)(own, pull_back(weights)[0], weights, smooth)
        return moved._replace(steering=steering)

    def _update(
        self,
        gradient: PyTree,
        inner: PyTree,
        params: PyTree,
        value: Array,
        loss: Callable[..., Array],
    ) -> tuple[PyTree, PyTree]:
        """Some optimisers watch the loss, search along their step, or measure the curvature."""
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        if "Sophia" in _parts(inner):  # A line search would refuse this one.
            extras["obj_fn"] = loss
        try:
            return self.optimizer.update(gradient, inner, params, **extras)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"train_front cannot take this optimizer ({', '.join(_parts(inner))}). Given one "
                f"set of parameters and {', '.join(extras)}, its update fails with: {error}"
            ) from error


def _parts(state: PyTree) -> list[str]:
    """An optimiser has no name, but optax names its states, such as `LookaheadState`."""
    if isinstance(state, dict):
        state = tuple(state.values())
    if not isinstance(state, tuple):
        return []
    own = type(state).__name__.removesuffix("State")
    inner = [name for each in state for name in _parts(each)]
    return inner if own in ("tuple", "Empty") else [own, *inner]
