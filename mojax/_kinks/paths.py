"""What lies on the way from a program's arguments to its results."""

import collections
from collections.abc import Callable, Iterable, Iterator

import jax.numpy as jnp

from mojax._tracing.program import VIEWS, Operation, Program, Step
from mojax._tracing.rewriting import inlined

PAIRS = ("abs", "max", "min", "clamp")
KINKED = (*PAIRS, "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k")
COMPARISONS = ("gt", "ge", "lt", "le")
ROUNDINGS = ("round", "floor", "ceil")
AFFINE = frozenset({"add", "sub", "neg", "mul", "div", "convert_element_type"})
_SUMS = ("reduce_sum", "reduce_max", "reduce_min", "dot_general")
_LINEAR = AFFINE | VIEWS | {*_SUMS, "concatenate", "stack", "rev", "cumsum", "pad", "select_n"}
# The rule of a custom derivative is taken to be that of its body, if that is made of these alone.
# Any other, such as that of softplus, knows better.
_PIECEWISE_LINEAR = _LINEAR | {*KINKED, *COMPARISONS, "jit"}


def flat(program: Program) -> Program:
    return inlined(program, _is_plain_call)


def _is_plain_call(operation: Operation) -> bool:
    if operation.name == "custom_jvp_call":
        names = {each.name for each in operation.inner[0].operations()}
        return names <= _PIECEWISE_LINEAR and not names.isdisjoint(KINKED)
    return operation.name in ("jit", "remat2") and len(operation.inner) == 1


def varying(program: Program, given: Iterable[int]) -> set[int]:
    """The slots that depend on these."""
    found = set(given)
    for step in program.steps:
        if not found.isdisjoint(step.reads):
            found.update(step.writes)
    return found


def differentiated(program: Program, given: Iterable[int], surely: bool = True) -> set[int]:
    """The slots through which a derivative passes from these to the results, or at least may."""
    moving = set(given)
    steps = [step for step in program.steps if not _is_cut(step.operation, surely)]
    for operation, reads, writes in steps:
        if not moving.isdisjoint(reads):
            kinds = zip(writes, operation.facts.kinds, strict=True)
            moving.update(k for k, kind in kinds if jnp.issubdtype(kind.dtype, jnp.inexact))
    used = moving.intersection(program.results)
    for step in reversed(steps):
        if not used.isdisjoint(step.writes):
            used.update(moving.intersection(step.reads))
    return used


def _is_cut(operation: Operation, by_rules: bool) -> bool:
    """Whether no derivative passes: `logsumexp` and `softmax` hide their maximum like this."""
    hidden = by_rules and operation.name == "custom_jvp_call" and not operation.inner[0].steps
    return hidden or operation.name in ("stop_gradient", "sign", *ROUNDINGS)


def readers(program: Program) -> dict[int, list[Step]]:
    found = collections.defaultdict(list)
    for step in program.steps:
        for slot in set(step.reads):
            found[slot].append(step)
    return found


def smoothed(program: Program, is_above_one: Callable[[int], bool]) -> set[int]:
    """The results of kinks that are only used as in max(u, 0)², u·|u| or log|u|."""
    users = readers(program)

    def smooths(kink: Step, user: Step) -> bool:
        name, params, (slot,) = user.operation.name, user.operation.facts.params, kink.writes
        if name in ("mul", "dot_general"):
            return len(user.reads) == 2 and set(user.reads) <= {slot, *kink.reads[:1]}
        is_power = name == "square" or (name == "integer_pow" and params["y"] > 1)
        is_power |= name == "pow" and is_above_one(user.reads[1])
        return (is_power and user.reads[0] == slot) or (name, kink.operation.name) == ("log", "abs")

    kinks = (step for step in program.steps if step.operation.name in PAIRS[:3])
    return {
        kink.writes[0]
        for kink in kinks
        if all(smooths(kink, user) for user in users[kink.writes[0]])
    } - set(program.results)


def summed(program: Program, moving: set[int]) -> set[int]:
    """The slots among these from which every way to the results is piecewise linear."""
    bent: set[int] = set()
    for operation, reads, writes in reversed(program.steps):
        name, factors = operation.name, [slot in moving for slot in reads]
        is_product = (name in ("mul", "dot_general") and all(factors)) or (
            name == "div" and factors[1]
        )
        if is_product or name not in _PIECEWISE_LINEAR - {"jit"} or not bent.isdisjoint(writes):
            bent.update(reads)
    return moving - bent


def kinks_in(program: Program) -> Iterator[Operation]:
    """Those through which a derivative passes, nested ones included."""
    program = flat(program)
    used = differentiated(program, program.arguments)
    used -= smoothed(program, lambda exponent: exponent not in used)
    for operation, _, writes in program.steps:
        if not used.isdisjoint(writes):
            yield from kinks_of(operation)


def kinks_of(operation: Operation) -> Iterator[Operation]:
    if operation.name in KINKED:
        yield operation
    if not operation.name.startswith("custom_"):
        for program in operation.inner:
            yield from kinks_in(program)


def shape_the_front(program: Program, kinks: set[int]) -> bool:
    """Whether a solution is likely to lie on the kinks whose results these slots are.

    It is if one is summed into a result, as in a norm, and not just a guard, as in log(clip(p)).
    It is not if they are the hidden units of a network.
    """
    moving, raw, summed = varying(program, program.arguments), set[int](), set[int]()
    for operation, reads, writes in program.steps:
        name, is_raw = operation.name, not raw.isdisjoint(reads)
        is_single = all(kind.size == 1 for kind in operation.facts.kinds)
        if is_raw and name in ("dot_general", "conv_general_dilated") and not is_single:
            return False
        is_linear = name in _LINEAR and (name != "div" or reads[1] not in moving)
        is_linear |= name == "pow"  # as good as that, in a norm
        if not kinks.isdisjoint(writes) or (is_raw and is_linear):
            (summed if is_single or name in _SUMS else raw).update(writes)
        if not summed.isdisjoint(reads):
            summed.update(writes)
    return not (raw | summed).isdisjoint(program.results)
