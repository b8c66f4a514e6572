"""From a plan's flat solution to the variables that a layer returns.

Each entry of a variable, primal or dual, is a multiple of one entry of CVXPY's solution. Which one is found by
passing a vector of indices through CVXPY's own way back.
"""

import copy
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import equinox as eqx
import numpy as np
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf
from scipy.sparse import issparse

from ._assembly import Assembled
from ._entries import selection
from ._maps import SparseMap
from ._solver import ConeSolution


class Output(eqx.Module):
    """A variable as a function of a plan's `primal` vector, or of its `dual` one."""

    read: SparseMap
    is_dual: bool = eqx.field(static=True)


def find_outputs(
    problem: cp.Problem, variables: Sequence[cp.Variable], chain: Any, inverse: Any, stuffed: Any, assembled: Assembled
) -> tuple[Output, ...]:
    """One for each variable."""
    owners = {dual.id: constraint for constraint in problem.constraints for dual in constraint.dual_variables}
    probes = _dual_probes(chain, inverse, stuffed) if any(variable.id in owners for variable in variables) else []
    outputs = []
    for variable in variables:
        if variable.id in owners:
            index, scale = _dual_entries(variable, owners[variable.id], probes)
            matrix = selection(index.ravel(), assembled.dual.shape[0], scale.ravel()) @ assembled.dual
        else:
            matrix = selection(_primal_entries(variable, chain, stuffed).ravel(), assembled.primal.shape[0])
            matrix = matrix @ assembled.primal
        outputs.append(Output(SparseMap.of_matrix(matrix, variable.shape), variable.id in owners))
    return tuple(outputs)


def _primal_entries(variable: cp.Variable, chain: Any, stuffed: Any) -> np.ndarray:
    """The column of each entry, or -1 for one that is always zero."""
    (final,) = chain.compose_var_id_map().get(variable.id, [variable.id])
    if final not in stuffed.id_to_var:
        return np.full(variable.shape, -1)
    lowered = stuffed.id_to_var[final]
    numbers = (1.0 + stuffed.var_id_to_col[final] + np.arange(lowered.size)).reshape(lowered.shape, order="F")
    full = recover_value_for_leaf(variable, numbers, project=False)
    return np.asarray(full.toarray() if issparse(full) else full).astype(np.int64) - 1


def _dual_probes(chain: Any, inverse: Any, stuffed: Any) -> list[dict[int, Any]]:
    """The constraints' dual values if the multiplier of row k, counted from one, is 1, is k, and is k^2."""
    numbers = 1.0 + np.arange(stuffed.constr_size)
    results = (ConeSolution(cp.OPTIMAL, 0.0, np.zeros(stuffed.x.size), numbers**power, {}) for power in range(3))
    return [chain.invert(result, inverse).dual_vars for result in results]


def _dual_entries(
    variable: cp.Variable, constraint: Any, probes: list[dict[int, Any]]
) -> tuple[np.ndarray, np.ndarray]:
    """The row of each entry's multiplier, and its factor."""
    which = [dual.id for dual in constraint.dual_variables].index(variable.id)
    scratch = copy.copy(constraint)  # The user's own dual values stay as they are.
    scratch.dual_variables = [cp.Variable(dual.shape) for dual in constraint.dual_variables]
    values = []
    for probe in probes:
        if constraint.id in probe:
            scratch.save_dual_value(probe[constraint.id])
        values.append(np.asarray(scratch.dual_variables[which].value))
    if all(value.dtype == float and value.size == variable.size for value in values):
        scale, first, second = (value.reshape(variable.shape) for value in values)
        number = np.rint(first / np.where(scale == 0, 1, scale))
        if np.allclose(second, scale * number**2, rtol=1e-12, atol=0):
            return number.astype(np.int64) - 1, scale
    raise ValueError(f"The layer cannot return a dual variable of this {type(constraint).__name__}: {constraint}.")
