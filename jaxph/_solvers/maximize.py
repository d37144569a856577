"""The one way in to every solver."""

from jaxph._solvers.adam import Adam, by_adam
from jaxph._solvers.newton import Newton, by_newton
from jaxph._solvers.problem import Problem, Solution

Solver = Newton | Adam


def maximize(solver: Solver, problem: Problem) -> Solution:
    """Where each fit stopped, as NumPy arrays with the fit as their first axis."""
    return by_adam(solver, problem) if isinstance(solver, Adam) else by_newton(solver, problem)
