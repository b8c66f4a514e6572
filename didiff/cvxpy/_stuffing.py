"""Run CVXPY's reductions, with a last one whose memory is linear in the size of the model.

CVXPY finds the coefficients of a quadratic objective in a dense array over all its variables and all parameters. With
a price for each of 20,000 hours, that is 3 GB.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import SymbolicQuadForm
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.solvers.solving_chain import resolve_and_build_chain
from scipy.sparse import coo_array, csc_array, csr_array

from ._rules import CheckedDcp2Cone, with_plain_quadratic_forms
from ._solver import Solver


class ReducedProblem(NamedTuple):
    """CVXPY's `ParamConeProg`, the chain of reductions that gave it, and the data for the way back."""

    stuffed: Any
    chain: Any
    inverse: Any


def reduce(problem: cp.Problem, gp: bool, backend: str | None) -> ReducedProblem:
    """Canonicalise the problem. What it has cached from its own solves stays as it is."""
    problem = problem if gp else with_plain_quadratic_forms(problem)
    chain: Any = resolve_and_build_chain(problem, Solver(), gp=gp, enforce_dpp=True, canon_backend=backend)
    usual = chain.get(ConeMatrixStuffing)
    chain.reductions[chain.reductions.index(usual)] = SparseStuffing(usual.quad_obj, usual.canon_backend)
    # `perspective` builds a chain of its own for this solver, and would not find it by its name.
    chain.solver_context.solver_name = chain.solver
    to_cones = chain.get(Dcp2Cone)
    chain.reductions[chain.reductions.index(to_cones)] = CheckedDcp2Cone(None, to_cones.quad_obj, chain.solver_context)
    data, inverse = chain.apply(problem)
    return ReducedProblem(data[cp.settings.PARAM_PROB], chain, inverse)


class SparseStuffing(ConeMatrixStuffing):
    """With a variable in place of each quadratic form the objective is affine, and that variable's cost scales P."""

    def stuffed_objective(self, problem: cp.Problem, extractor: Any) -> tuple[Any, Any, cp.Variable]:
        forms = {id(form): form for form in _quadratic_forms(problem.objective.expr)}
        if not forms or any(form.P.parameters() for form in forms.values()):
            return super().stuffed_objective(problem, extractor)

        width = extractor.x_length
        stand_ins = {key: cp.Variable(form.shape) for key, form in forms.items()}
        wider = copy.copy(extractor)
        wider.id_map = dict(extractor.id_map)
        for variable in stand_ins.values():
            wider.id_map[variable.id] = wider.x_length
            wider.x_length += variable.size
        costs = csr_array(wider.affine(problem.objective.expr.tree_copy(id_objects=stand_ins)))

        places, owners, values = [], [], []
        for key, form in forms.items():
            P, first = coo_array(form.P.value), extractor.id_map[form.args[0].id]
            places.append((first + P.col.astype(np.int64)) * width + first + P.row.astype(np.int64))
            owners.append(wider.id_map[stand_ins[key].id] + _output_of(form)[P.row])
            values.append(2 * P.data)
        weights = costs[np.concatenate(owners)].tocoo()
        entries = (
            weights.data * np.concatenate(values)[weights.row],
            (np.concatenate(places)[weights.row], weights.col),
        )
        linear = costs[np.append(np.arange(width), wider.x_length)]
        return csc_array(entries, shape=(width**2, costs.shape[1])), linear, cp.Variable(width)


def _quadratic_forms(expression: Any) -> Iterator[Any]:
    if isinstance(expression, SymbolicQuadForm):
        yield expression
    else:
        for argument in expression.args:
            yield from _quadratic_forms(argument)


def _output_of(form: Any) -> np.ndarray:
    """For each entry of a form's argument, the entry of the form that it adds to."""
    size = form.args[0].size
    if form.size == 1:
        return np.zeros(size, np.int64)
    output = np.arange(size)
    for index, members in enumerate(form.block_indices or ()):
        output[members] = index
    return output
