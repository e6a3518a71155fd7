"""Which engine runs a method."""

from mojax._engines.engine import Engine
from mojax._engines.proximal.engine import ProximalEngine
from mojax._statement.methods import Method


def engine_for(method: Method) -> Engine:
    return ProximalEngine(method)
