"""Pareto fronts in JAX: batched, compiled and differentiable."""

from mojax import constraints, metrics, penalties, plot, problems
from mojax._batch.history import History, Record
from mojax._descent import common_descent
from mojax._front.front import pareto_front
from mojax._merit import merit
from mojax._methods import Accelerated, Adaptive, NaiveAccelerated, ProximalGradient
from mojax._problem import Problem
from mojax._solution import Solution
from mojax._solve import init, solve, solve_batch, step
from mojax._status import ConvergenceWarning, Status
from mojax._storage.files import load, save
from mojax._toward import solve_toward
from mojax._version import __version__

__all__ = [
    "Accelerated",
    "Adaptive",
    "ConvergenceWarning",
    "History",
    "NaiveAccelerated",
    "Problem",
    "ProximalGradient",
    "Record",
    "Solution",
    "Status",
    "__version__",
    "common_descent",
    "constraints",
    "init",
    "load",
    "merit",
    "metrics",
    "pareto_front",
    "penalties",
    "plot",
    "problems",
    "save",
    "solve",
    "solve_batch",
    "solve_toward",
    "step",
]
