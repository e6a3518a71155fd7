"""`solve`, `solve_batch`, and `init` and `step` for people who own the loop."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mojax import _checks, _inputs
from mojax._batch import loop, placement
from mojax._batch.history import History, Record
from mojax._batch.loop import Plan
from mojax._batch.progress import with_bar
from mojax._compile import compiled
from mojax._core import iteration
from mojax._core.state import State
from mojax._derivatives.attach import attach
from mojax._derivatives.unrolled import Moving, replay
from mojax._inputs import DEFAULT_MAX_ITER, DEFAULT_TOL
from mojax._methods import Adaptive, Method
from mojax._model import Model
from mojax._problem import Problem
from mojax._report import warn_of_failures
from mojax._solution import Solution
from mojax._status import Status
from mojax._trees import PyTree, select, take

_DEFAULT_METHOD = Adaptive()
# After these a solve still has a derivative: that of the steps it took.
_ORDERLY = (Status.RUNNING, Status.SUCCESS, Status.MAX_ITER, Status.PRECISION)


def solve(
    problem: Problem,
    x0: PyTree,
    *,
    method: Method = _DEFAULT_METHOD,
    tol: float | Array = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    history: bool | Record = False,
    progress: bool = False,
) -> Solution:
    """Descend from one start to a weakly Pareto optimal point.

    Args:
        problem: What to minimise.
        x0: An array or pytree; or an earlier `Solution`, to resume it. A resumed solve keeps its
            method and momentum, unless another `method` is given.
        method: `Adaptive`, or one of the paper's algorithms.
        tol: The stopping tolerance. Each method says what it promises.
        max_iter: The most iterations that this call may add.
        history: True, or a `Record`, to keep F and the residual along the way.
        progress: Whether to show a progress bar.

    >>> import jax.numpy as jnp, mojax
    >>> problem = mojax.Problem(lambda x: (jnp.sum(x**2), jnp.sum((x - 2) ** 2)))
    >>> solution = mojax.solve(problem, jnp.array([3.0, -1.0]))
    >>> bool(solution.success), [round(float(x), 4) for x in solution.x]
    (True, [1.0, 1.0])
    """
    plan = Plan(method, _checks.count(max_iter, "max_iter"), record=_as_record(history))
    return warn_of_failures(_launch(problem, x0, tol, plan, single=True, progress=progress))


def solve_batch(
    problem: Problem,
    starts: PyTree,
    *,
    method: Method = _DEFAULT_METHOD,
    tol: float | Array = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    history: bool | Record = False,
    progress: bool = False,
    chunk_size: int | None = None,
    devices: Any = None,
) -> Solution:
    """`solve` from each of many starts, in one compiled loop. Each has its own count and status.

    Args:
        starts: Like x with one more leading axis; or an earlier batched `Solution`, to resume it.
        chunk_size: The most starts in one loop at a time, which bounds the working memory.
        devices: Devices to spread the starts over, such as `jax.devices()`, or their number.

    The other arguments are those of `solve`.
    """
    plan = Plan(
        method,
        _checks.count(max_iter, "max_iter"),
        _inputs.optional_count(chunk_size, "chunk_size"),
        _as_record(history),
        placement.as_devices(devices),
    )
    return warn_of_failures(_launch(problem, starts, tol, plan, single=False, progress=progress))


def init(problem: Problem, x0: PyTree, *, method: Method = _DEFAULT_METHOD) -> Solution:
    """The solution before its first iteration, with status `RUNNING`. Pass it to `step`."""
    return _launch(problem, x0, DEFAULT_TOL, Plan(method, max_iter=0), single=True)


def step(problem: Problem, solution: Solution, *, tol: float | Array = DEFAULT_TOL) -> Solution:
    """Take one iteration, backtracking included. A finished solution is returned as it is.

    >>> import jax.numpy as jnp, mojax
    >>> problem = mojax.Problem(lambda x: (jnp.sum(x**2), jnp.sum((x - 2) ** 2)))
    >>> solution = mojax.init(problem, jnp.array([3.0, -1.0]), method=mojax.Accelerated())
    >>> while solution.status == mojax.Status.RUNNING:
    ...     solution = mojax.step(problem, solution)
    >>> bool(solution.success)
    True
    """
    if not isinstance(solution, Solution) or solution.method is None:
        raise TypeError("step needs the Solution that init or an earlier step returned")
    plan, single = Plan(solution.method, max_iter=1), solution.status.ndim == 0
    return _keep_finished(solution, _launch(problem, solution, tol, plan, single=single))


@jax.jit
def _keep_finished(before: Solution, after: Solution) -> Solution:
    status = jnp.where(after.status == Status.MAX_ITER.value, Status.RUNNING.value, after.status)
    after = dataclasses.replace(after, status=status)
    before = dataclasses.replace(before, history=None)
    return select(before.status == Status.RUNNING.value, after, before)


def _as_record(history: bool | Record) -> Record | None:
    if isinstance(history, Record):
        return history
    if history is None or isinstance(history, bool):
        return Record() if history else None
    raise TypeError(f"history must be True, False or a mojax.Record(stride=, x=), got {history!r}")


def _launch(
    problem: Problem, x0: PyTree, tol: Any, plan: Plan, *, single: bool, progress: bool = False
) -> Solution:
    """Check the input, and run the compiled solve."""
    if not isinstance(plan.method, Method):
        raise TypeError(
            f"method must be an object such as mojax.Accelerated(), got {plan.method!r}"
        )
    states = None
    if isinstance(x0, Solution):
        if (x0.status.ndim == 0) != single:
            raise ValueError("resume a single Solution with solve, and a batch with solve_batch")
        if x0.method is not None and (plan.method is _DEFAULT_METHOD or plan.method == x0.method):
            plan, states = plan._replace(method=x0.method), x0._state
        x0 = x0.x
    points = _inputs.as_point(problem, x0) if single else _inputs.as_batch(problem, x0)
    tol = _inputs.as_tolerance(tol)

    def call(bar: Array | None) -> Solution:
        def run(lanes: PyTree) -> Solution:
            return _solve(problem, *lanes, tol, bar, plan, single)

        # The limit on a history's size is for all lanes together.
        if single or plan.devices or plan.record:
            return run((points, states))
        return placement.across_cores(run, (points, states))

    return with_bar(call, len(jax.tree.leaves(points)[0]), progress)


@compiled("plan", "single")
def _solve(
    problem: Problem,
    points: PyTree,
    states: State | None,
    tol: Array,
    bar: Array | None,
    plan: Plan,
    single: bool,
) -> Solution:
    layout, model, starts, tol = _inputs.flatten(problem, points, tol)
    lanes = starts
    if states is not None:
        lanes = _adopt(_inputs.batch_of_one(states) if single else states, starts, model.m)
    final, history = placement.across_devices(
        partial(_solve_lanes, plan), (model, tol, bar), lanes, plan.devices
    )
    if history is not None and history.x is not None:
        history = history._replace(x=layout.unravel(history.x))
    solution = Solution(
        layout.unravel(final.x),
        final.fun,
        final.weights,
        final.residual,
        final.nit,
        final.status,
        history,
        final._replace(x=final.x[:, :0]),  # the solution holds x already
        problem.names,
        plan.method,
    )
    return take(solution, 0) if single else solution


def _adopt(states: State, x: Array, m: int) -> Any:
    """The states of an earlier solution, at its x and in the dtype of this solve."""
    if states.weights.shape[-1] != m or states.previous.shape != x.shape:
        raise ValueError(
            "the Solution to resume has other objectives or another x than the problem"
        )
    return jax.tree.map(
        lambda leaf: leaf.astype(x.dtype) if jnp.issubdtype(leaf, jnp.floating) else leaf,
        states._replace(x=x),
    )


def _solve_lanes(
    plan: Plan, shared: tuple[Model, Array, Array | None], lanes: State | Array
) -> tuple[State, History | None]:
    model, tol, bar = shared
    begin = iteration.resume if isinstance(lanes, State) else partial(iteration.start, plan.method)
    frozen, frozen_lanes = jax.lax.stop_gradient((model, lanes))
    width = plan.width(model, len(jax.tree.leaves(lanes)[0]))
    states = loop.map_lanes(partial(begin, frozen), frozen_lanes, width)
    final, history = loop.run(plan, frozen, tol, states, bar) if plan.max_iter else (states, None)

    def again(shared: tuple[Model, Array], lane: Any) -> Moving:
        state = begin(shared[0], lane)
        return (
            replay(plan.method, plan.max_iter, shared, state) if plan.max_iter else Moving.of(state)
        )

    orderly = jnp.isin(final.status, jnp.array(_ORDERLY, jnp.int32))
    moving = attach(again, (model, tol), lanes, Moving.of(final), orderly, width)
    return moving.into(final), history
