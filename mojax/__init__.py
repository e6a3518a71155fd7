from mojax import constraints, penalties, problems
from mojax._batch.history import History, Record
from mojax._merit import merit
from mojax._methods import Accelerated, Adaptive, NaiveAccelerated, ProximalGradient
from mojax._problem import Problem
from mojax._solution import Solution
from mojax._solve import init, solve, solve_batch, step
from mojax._status import ConvergenceWarning, Status
from mojax._toward import solve_toward
from mojax._front.front import pareto_front
