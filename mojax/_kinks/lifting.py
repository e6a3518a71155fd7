"""A flat program written anew, with each kink that can be lifted as a site of the tape."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mojax._kinks import norms, order, paths
from mojax._kinks.affine import Algebra, Form, terms
from mojax._kinks.tape import Site, Tape, larger
from mojax._tracing import control
from mojax._tracing.program import Operation, Program, Step
from mojax._tracing.rewriting import Writer, deduplicated, known_value, numbers_in

# A test is compared with so many earlier ones, as in the tiers of a tariff.
_MOST_TIERS = 8


class Lifted(NamedTuple):
    program: Program
    kinks: list[Operation]  # that were lifted
    left: list[Operation]  # that were not, or may not have been
    shape_the_front: bool
    norms: list[Site]  # the Euclidean ones that were lifted, or could be


class _Test(NamedTuple):
    """Whether h > 0."""

    h: int
    form: Form


class _Value(NamedTuple):
    """Affine on either side of a test; or, without one, everywhere."""

    below: Form
    above: Form
    test: _Test | None = None
    passed: tuple[Form, ...] = ()  # earlier tests, on whose present sides alone these forms hold


def lift(program: Program, numbers: Sequence[Any], dtype: Any, looped: Any = None) -> Lifted:
    """For the body of a loop, `looped` are the arguments that vary. Its norms are not lifted."""
    program = deduplicated(paths.flat(program), numbers)
    lifter = _Lifter(program, numbers, dtype, looped, set())
    if lifter.gated:
        lifter = _Lifter(program, numbers, dtype, looped, lifter.gated)
    written = lifter.writer.written(map(lifter.slot, program.results))
    outer = paths.shape_the_front(program, set(lifter.written))
    sites = [norm.operation.sites[0] for norm in lifter.norms.values()]
    return Lifted(written, lifter.lifted, lifter.left, outer, sites)


class _Lifter:
    def __init__(
        self, program: Program, numbers: Sequence[Any], dtype: Any, looped: Any, spared: set[int]
    ) -> None:
        self.program, self.writer, self.dtype = program, Writer(program), dtype
        self.is_looped, given = looped is not None, program.arguments if looped is None else looped
        self.algebra = Algebra(self.writer, dtype)
        self.varying, self.readers = paths.varying(program, given), paths.readers(program)
        self.numbers = numbers_in(program, numbers)
        self.used = paths.differentiated(program, given) - spared
        self.smoothed = paths.smoothed(program, lambda slot: self.holds(slot, lambda n: n > 1))
        self.norms = norms.found(program, self.used, lambda k, n: self.holds(k, lambda a: a == n))
        self.written: dict[int, int] = {}  # the slots that take the place of others
        self.values: dict[int, _Value] = {}
        self.hinged: dict[int, frozenset[int]] = {}  # the terms behind the result of a kink
        # One whose weight jumps just where it bends, as in where(r > 0, a, b)·|r|, has two loads.
        self.gated: set[int] = set()
        self.lifted: list[Operation] = []
        self.left: list[Operation] = []
        for step in program.steps:
            self.take(step)

    def slot(self, old: int) -> int:
        return self.written.get(old, old)

    def value(self, slot: int) -> _Value:
        if slot in self.values:
            return self.values[slot]
        form: Form = {slot: self.algebra.one} if slot in self.varying else {None: slot}
        return _Value(form, form)

    def form(self, slot: int) -> Form:
        value = self.value(slot)
        return value.below if value.test is None and not value.passed else {slot: self.algebra.one}

    def take(self, step: Step) -> None:
        operation, old_reads, writes = step
        name, reads, results = operation.name, tuple(map(self.slot, old_reads)), None
        self.writer.steps.append(Step(operation, reads, writes))
        if self.varying.isdisjoint(writes):
            return
        if name in paths.COMPARISONS:
            self.compare(step, reads)
        elif name in paths.AFFINE or name == "select_n":
            results = self.follow(step)
        elif (norm := self.norms.get(writes[0])) and not self.is_looped:
            results = [self.writer.add(norm.operation, *map(self.slot, norm.reads))]
            self.lifted.append(dataclasses.replace(operation, name="norm"))
        elif norm:
            self.left.append(dataclasses.replace(operation, name="norm"))
        elif not self.used.isdisjoint(writes) and not self.is_smooth(step):
            results = self.scan(step, reads) if name == "scan" else self.kink(step, reads)
            self.left += paths.kinks_of(operation) if results is None and name != "scan" else ()
        if results is not None:
            self.lifted += paths.kinks_of(operation)
            self.written |= zip(writes, results, strict=False)

    def holds(self, slot: int, test: Callable[[np.ndarray], Any]) -> bool:
        number = known_value(self.numbers.get(slot))
        return number is not None and bool(np.all(test(number)))

    def is_smooth(self, step: Step) -> bool:
        at_zero = any(self.holds(slot, lambda n: n == 0) for slot in step.reads)
        return step.writes[0] in self.smoothed and (at_zero or len(step.reads) == 1)

    def kink(self, step: Step, reads: tuple[int, ...]) -> Sequence[int] | None:
        name, facts = step.operation.name, step.operation.facts
        if name not in paths.KINKED or not jnp.issubdtype(facts.operands[0].dtype, jnp.floating):
            return None
        if name not in paths.PAIRS:
            shape, results = facts.operands[0].shape, self.program.results
            lifted = order.lifted(step, shape, self.readers, results) if len(reads) == 1 else None
            return None if lifted is None else [self.writer.add(lifted, *reads)]
        pieces, kind = list(reads), facts.kinds[0]
        if name == "abs":
            pieces.append(self.writer.call(jnp.negative, reads[0]))
        result = self.pair(-1 if name == "min" else 1, pieces[0], pieces[1], kind)
        if name == "clamp":
            result = self.pair(-1, result, pieces[2], kind)
        self.hinged[step.writes[0]] = terms(*map(self.form, step.reads))
        return [result]

    def pair(self, sign: int, a: int, b: int, kind: Any) -> int:
        """The larger of the two, or with a negative sign the smaller."""
        h = self.writer.call(jnp.subtract, *(a, b)[::sign])
        return self.writer.call(_extreme, a, b, h, self.bump(h, kind), sign=sign)

    def bump(self, h: int, kind: Any) -> int:
        """That of max(h, 0)."""
        site = order.taped(_site, (Site(kind.shape),), shape=kind.shape, dtype=kind.dtype)
        return self.writer.add(site, h)

    def compare(self, step: Step, reads: tuple[int, ...]) -> None:
        name, way = step.operation.name, 1 if step.operation.name in ("gt", "le") else -1
        form = self.algebra.applied("sub", *map(self.form, step.reads[::way]))
        if form is not None and jnp.issubdtype(
            step.operation.facts.operands[0].dtype, jnp.floating
        ):
            test = _Test(self.writer.call(jnp.subtract, *reads[::way]), form)
            sides: list[Form] = [{None: self.algebra.zero}, {None: self.algebra.one}]
            below, above = sides if name in ("gt", "lt") else sides[::-1]
            self.values[step.writes[0]] = _Value(below, above, test)

    def follow(self, step: Step) -> Sequence[int] | None:
        """Keep track of an affine value. It is a kink where its two sides begin to vary."""
        (operation, reads, (slot,)), values = step, list(map(self.value, step.reads))
        tests = {value.test.h: value.test for value in values if value.test}
        kind, test = operation.facts.kinds[0], next(iter(tests.values()), None)
        if len(tests) > 1 or not (test or jnp.issubdtype(kind.dtype, jnp.floating)):
            return None
        if operation.name != "select_n":
            below = above = self.algebra.applied(operation.name, *(v.below for v in values))
            if test is not None:
                above = self.algebra.applied(operation.name, *(v.above for v in values))
        elif values[0].test and len(reads) == 3:
            is_true_above = values[0].above[None] == self.algebra.one
            unless, then = values[1:] if is_true_above else values[:0:-1]
            below, above = unless.below, then.above
        else:
            return None
        if below is None or above is None:
            return None
        passed = tuple(form for value in values for form in value.passed)[-_MOST_TIERS:]
        if test is None or not terms(below, above):
            self.values[slot] = _Value(below, above, test, passed)
            return None
        return (
            self.switch(step, test, _Value(below, above, test, passed))
            if slot in self.used
            else None
        )

    def switch(self, step: Step, test: _Test, value: _Value) -> Sequence[int] | None:
        """It is a kink wherever the two sides differ by a multiple of h, and else may be a jump."""
        below, above, _, passed = value
        self.left.append(dataclasses.replace(step.operation, name="where"))
        self.gated.update(k for k in terms(below, above) if self.hinged.get(k) == terms(test.form))
        difference = self.algebra.applied("sub", above, below)
        if difference is None or not terms(test.form) <= terms(difference):
            return None
        factor = self.algebra.proportion(test.form, difference)
        bump = self.bump(test.h, step.operation.facts.kinds[0])
        # For the next tier of a tariff. A side that bends in this same place tells no slope.
        present = self.algebra.chosen(test.h, below, above)
        self.values[step.writes[0]] = _Value(present, present, None, (*passed, test.form))
        twins = [self.algebra.proportion(form, test.form, exact=True) for form in passed]
        return [self.writer.call(_bumped, step.writes[0], factor, bump, *twins)]

    def scan(self, step: Step, reads: tuple[int, ...]) -> Sequence[int] | None:
        """Each site of the body gets a leading axis."""
        body, options = step.operation.inner[0], step.operation.key
        assert isinstance(options, tuple)
        (fixed, carried, length), count = options[:3], len(body.constants)
        outer = zip(body.arguments, step.reads[count:], strict=True)
        given = {k for k, slot in outer if slot in self.varying}
        given.update(body.arguments[fixed : fixed + carried])
        numbers = [self.numbers.get(slot, object()) for slot in step.reads[:count]]
        inner = lift(body, numbers, self.dtype, given)
        self.left += inner.left
        sites = tuple(site._replace(shape=(length, *site.shape)) for site in inner.program.sites)
        if not sites:
            return None
        lifted = order.taped(_scanned, sites, body=inner.program, options=options)
        lifted = dataclasses.replace(lifted, inner=(inner.program,), pure=step.operation.pure)
        self.writer.steps[-1] = Step(lifted, reads, step.writes)
        return step.writes


def _site(tape: Tape, h: Array, shape: Any, dtype: Any) -> list[Array]:
    return [tape.kink(jnp.broadcast_to(h, shape).astype(dtype))]


def _extreme(a: Array, b: Array, h: Array, bump: Array, sign: int) -> Array:
    return larger(a, b, h) + sign * bump


def _bumped(value: Array, factor: Array, bump: Array, *twins: Array) -> Array:
    return value + jnp.where(sum(map(jnp.abs, twins)) > 0, 0, factor).astype(bump.dtype) * bump


def _scanned(tape: Tape, *operands: Array, body: Program, options: tuple[Any, ...]) -> list[Array]:
    count, sites = len(body.constants), len(body.sites)

    def advance(*own: Array) -> list[Array]:
        inner = type(tape)(own[-sites:])
        return [*body(*operands[:count], *own[:-sites], tape=inner), *inner.rows]

    bumps = [next(tape.bumps) for _ in range(sites)]
    results = control.scan([advance], [*operands[count:], *bumps], *options)
    tape.rows += results[-sites:]
    return list(results[:-sites])
