"""Steps that leave an objective no slope, so that any point would pass for stationary."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mojax._kinks import paths
from mojax._tracing.program import VIEWS, Operation, Program, Step

_TESTS = (*paths.COMPARISONS, "eq", "ne", "sign", "argmax", "argmin")


def _is_step(operation: Operation) -> bool:
    name, facts = operation.name, operation.facts
    if name == "convert_element_type" and not jnp.issubdtype(facts.kinds[0].dtype, jnp.inexact):
        name = "round"
    return name in (*paths.ROUNDINGS, *_TESTS) and jnp.issubdtype(
        facts.operands[0].dtype, jnp.floating
    )


def without_slope(program: Program, stepped: np.ndarray, counted: np.ndarray) -> Operation | None:
    """A step through which alone a coordinate acts on an objective.

    A `stepped` coordinate needs no slope, and a `counted` one may be tested for being 0.
    """
    if not any(map(_is_step, program.operations())):
        return None
    program = paths.flat(program)
    for result in program.results:
        own = dataclasses.replace(program, results=(result,))
        used = paths.differentiated(own, own.arguments, surely=False)
        if steps := _steps_in(own, used):
            behind, sloped = _coordinates(own.pruned(), used, len(stepped))
            for operation, _, writes in steps:
                exempt = sloped | stepped | (counted & (operation.name in _TESTS))
                if np.any(behind[writes[0]] & ~exempt):
                    return operation
    return None


def _steps_in(program: Program, used: set[int]) -> list[Step]:
    """Those that reach the result, but for any that only chooses among pieces with a slope."""
    needed, moving, found = set(program.results), paths.varying(program, program.arguments), []
    for step in reversed(program.steps):
        operation, reads, writes = step
        if needed.isdisjoint(writes):
            continue
        chooses = operation.name == "select_n" and not used.isdisjoint(writes)
        needed.update(reads[chooses:])
        if _is_step(operation) and not moving.intersection(reads) <= used:
            found.append(step)
    return found


def _coordinates(
    program: Program, used: set[int], n: int
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """For each slot a mask of the coordinates behind it; and those in which the result slopes."""
    (x,), sloped = program.arguments, np.zeros(n, bool)
    # Their numbers stay in their places, as long as a slot only rearranges them.
    behind: dict[int, Any] = {x: np.ones(n, bool)}
    placed = {x: np.arange(n, dtype=np.int32)}
    for operation, reads, writes in program.steps:
        if not (given := [slot for slot in reads if slot in behind]):
            continue
        first = placed.get(given[0]) if len(given) == 1 else None
        if first is not None and operation.name in VIEWS | {"split", "unstack"}:
            with jax.ensure_compile_time_eval():
                placed |= zip(writes, map(np.asarray, operation.run(first)), strict=True)
            behind |= {slot: np.bincount(placed[slot].ravel(), minlength=n) > 0 for slot in writes}
            continue
        behind |= dict.fromkeys(writes, np.any([behind[slot] for slot in given], axis=0))
        keeps_places = operation.name in paths.AFFINE and not _is_step(operation)
        if first is not None and keeps_places and first.shape == operation.facts.kinds[0].shape:
            placed[writes[0]] = first
        elif not used.isdisjoint(writes):
            sloped |= np.any([behind[k] for k in given if k in placed and k in used], axis=0)
    return behind, sloped | np.any([behind[k] for k in program.results if k in placed], axis=0)
