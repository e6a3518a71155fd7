"""The operations with a kink in a function that must be smooth."""

from collections.abc import Iterator

from mojax._tracing.program import Operation, Program

KINKED = ("abs", "max", "min", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k")
# A custom derivative made of these alone is a ReLU. Any other, such as softplus, knows better.
_RELU = frozenset({"jit", "max", "min", "broadcast_in_dim", "convert_element_type"})


def kinks_in(program: Program) -> Iterator[str]:
    """Those that lie on a differentiated path from the arguments to the results."""
    varying = set(program.arguments)
    for step in program.steps:
        if not varying.isdisjoint(step.reads):
            varying.update(step.writes)
    logged = {step.reads[0] for step in program.steps if step.operation.name == "log"}
    used = varying.intersection(program.results)
    for operation, reads, writes in reversed(program.steps):
        if not used.isdisjoint(writes) and not _is_cut(operation):
            used.update(varying.intersection(reads))
            # log|x| has a pole, and no kink.
            if operation.name != "abs" or not logged.issuperset(writes):
                yield from _kinks_of(operation)


def _is_cut(operation: Operation) -> bool:
    """Whether no derivative passes: `logsumexp` and `softmax` hide their maximum like this."""
    is_custom = operation.name == "custom_jvp_call"
    return operation.name == "stop_gradient" or (is_custom and not operation.inner[0].steps)


def _kinks_of(operation: Operation) -> Iterator[str]:
    if operation.name in KINKED:
        yield operation.name
    names = {each.name for program in operation.inner for each in program.operations()}
    if not operation.name.startswith("custom_") or names <= _RELU:
        for program in operation.inner:
            yield from kinks_in(program)
