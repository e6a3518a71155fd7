"""Teach `jax.export` to serialise a function that takes or returns a `Solution`."""

import json
from typing import Any

import jax

from mojax._batch.history import History
from mojax._engines.engine import Goal
from mojax._engines.proximal.state import Memory, State
from mojax._results.solution import Solution
from mojax._statement import methods


def _structure(**static: Any) -> Any:
    blank: Any = None
    return jax.tree.structure(Solution(blank, blank, blank, blank, blank, blank, **static))


def _serialise(static: Any) -> bytes:
    children = _structure().children()
    registry, node = jax.tree_util.default_registry, (Solution, static)
    structure = jax.tree_util.PyTreeDef.from_node_data_and_children(registry, node, children)
    solution = structure.unflatten([])
    return json.dumps([solution.names, methods.describe(solution.method)]).encode()


def _deserialise(text: bytes) -> Any:
    names, method = json.loads(text)
    return _structure(names=names and tuple(names), method=methods.rebuild(method)).node_data()[1]


def register() -> None:
    """The names are in users' exported programs, so they never change."""
    jax.export.register_pytree_node_serialization(
        Solution,
        serialized_name="mojax.Solution",
        serialize_auxdata=_serialise,
        deserialize_auxdata=_deserialise,
    )
    for fields in (Goal, History, Memory, State):
        jax.export.register_namedtuple_serialization(
            fields, serialized_name=f"mojax.{fields.__name__}"
        )
