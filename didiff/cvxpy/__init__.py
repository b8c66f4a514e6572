"""Run CVXPY models unchanged: as a layer, or through `problem.solve`. Their blocks are found automatically."""

from importlib.util import find_spec

if find_spec("cvxpy") is None:
    raise ModuleNotFoundError("`didiff.cvxpy` needs CVXPY: install didiff with its `cvxpy` extra.", name="cvxpy")

from ._layer import CvxpyLayer
from ._solver import Solver
from ._stored import load_solution

__all__ = ["CvxpyLayer", "Solver", "load_solution"]
