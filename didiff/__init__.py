"""Solve and differentiate problems made of many convex subproblems tied by coupling constraints."""

from . import cones
from ._analysis.diagnosis import diagnose
from ._analysis.sensitivity import sensitivity
from ._layer import Layer
from ._problem.blocks import ConvexBlocks, Diagonal, KKTBlocks, QPBlocks
from ._problem.problem import Problem
from ._roots.complementarity import complementarity
from ._schur.coupling.banded import Banded
from ._schur.coupling.dense import Dense
from ._schur.coupling.krylov import Krylov
from ._schur.coupling.overlap import Overlap
from ._schur.coupling.sparse import Sparse
from ._solution import Local, Solution, Status
from ._solve import solve
from ._solvers.dual_decomposition import DualDecomposition
from ._solvers.given import Given
from ._solvers.interior_point.solver import InteriorPoint
from ._solvers.newton import Newton

__all__ = [
    "Banded",
    "ConvexBlocks",
    "Dense",
    "Diagonal",
    "DualDecomposition",
    "Given",
    "InteriorPoint",
    "KKTBlocks",
    "Krylov",
    "Layer",
    "Local",
    "Newton",
    "Overlap",
    "Problem",
    "QPBlocks",
    "Solution",
    "Sparse",
    "Status",
    "complementarity",
    "cones",
    "diagnose",
    "sensitivity",
    "solve",
]
