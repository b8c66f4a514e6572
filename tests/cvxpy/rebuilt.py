"""Solve a plan with Clarabel. That checks presolve, the layout and the way back without compiling anything."""

import cvxpy as cp
import jax
import numpy as np
from scipy.sparse import block_diag, csr_array

from didiff.cvxpy._maps import SparseMap
from didiff.cvxpy._plan import Elementwise
from didiff.cvxpy._program import Kind
from problems.cvxpy.reference import solve_tightly

ATOMS = {
    Kind.SQUARE: cp.square,
    Kind.LOG: lambda s: -cp.log(s),
    Kind.ENTROPY: lambda s: -cp.entr(s),
    Kind.EXP: cp.exp,
    Kind.LOGISTIC: cp.logistic,
    Kind.INVERSE: cp.inv_pos,
}


def evaluate(tree, vector):
    def one(part):
        index = np.arange(part.constant.size) if part.index is None else part.index
        varying = np.bincount(index, part.value * vector[part.slot], part.constant.size)
        return part.constant + varying.reshape(part.constant.shape)

    return jax.tree.map(one, tree, is_leaf=lambda part: isinstance(part, SparseMap))


def _cone(sort, s):
    """Constraints on s, and a function that gives their multipliers in its order."""
    if sort.kind in (Kind.EQUALITY, Kind.INEQUALITY):
        rule = -s == 0 if sort.kind == Kind.EQUALITY else s >= 0
        return [rule], lambda: rule.dual_value
    s = cp.reshape(s, (-1, sort.size), order="C")
    if sort.kind == Kind.SEMIDEFINITE:
        order = int(np.sqrt(2 * sort.size))
        units = [np.outer(*np.eye(order)[[i, j]]) for j in range(order) for i in range(j + 1)]
        basis = np.array([(unit + unit.T).ravel() / np.linalg.norm(unit + unit.T) for unit in units])
        rules = [cp.reshape(row @ basis, (order, order), order="C") >> 0 for row in s]
        return rules, lambda: np.array([basis @ rule.dual_value.ravel() for rule in rules])
    if sort.kind == Kind.ROTATED:
        turn = block_diag([np.array([[1, 1], [1, -1]]) / np.sqrt(2), np.eye(sort.size - 2)]).toarray()
        rule = cp.SOC((s @ turn)[:, 0], (s @ turn)[:, 1:], axis=1)
        return [rule], lambda: np.column_stack(rule.dual_value) @ turn
    if sort.kind == Kind.SECOND_ORDER:
        rule = cp.SOC(s[:, 0], s[:, 1:], axis=1)
    else:
        rule = cp.ExpCone(*s.T) if sort.kind == Kind.EXPONENTIAL else cp.PowCone3D(*s.T, sort.alpha)
    return [rule], lambda: np.column_stack(rule.dual_value)


def _bound(x, sign, offset):
    if offset is None:
        return [], lambda: np.zeros(x.size)
    finite = np.isfinite(offset.ravel())
    rule = sign * x[finite] + offset.ravel()[finite] >= 0
    return [rule], lambda: np.bincount(np.flatnonzero(finite), rule.dual_value, x.size)


def _cost(data, x, grid):
    total = data.linear.ravel() @ x
    if data.quadratic is not None and data.quadratic.ndim == 2:
        total += data.quadratic.ravel() @ cp.square(x) / 2
    elif data.quadratic is not None:
        total += cp.quad_form(x, block_diag(list(data.quadratic), "csr"), assume_PSD=True) / 2
    for term in data.terms:
        if isinstance(term, Elementwise):
            columns = np.broadcast_to(grid[:, None, term.start : term.start + term.slope.shape[2]], term.slope.shape)
            kind, s = term.kind, cp.multiply(term.slope.ravel(), x[columns.ravel()]) + term.offset.ravel()
        else:
            kind, s = term.sort.kind, block_diag(list(term.matrix), "csr") @ x + term.offset.ravel()
        present = term.weight.ravel() != 0
        total += term.weight.ravel()[present] @ ATOMS[kind](s[present])
    return total


def _coupling(matrix, table, x, grid, height):
    rows = np.arange(matrix.shape[1])[None] if table is None else table.array
    rows, columns = np.broadcast_arrays(rows[:, :, None], grid[:, None, :])
    return csr_array((matrix[rows >= 0], (rows[rows >= 0], columns[rows >= 0])), shape=(height, x.size)) @ x


def solve(plan, parameters):
    """The value, and the vectors that `plan.primal` and `plan.dual` would give."""
    plan = evaluate(plan, parameters)
    cost, parts, variables = plan.constant[0], [], []
    sides = [plan.eq_rhs, plan.ineq_rhs]
    shared = cp.Variable((1, plan.families[0].shared)) if plan.families[0].shared else None
    for family in plan.families:
        count, size = family.data.linear.shape
        data = jax.tree.map(lambda array, count=count: np.repeat(array, count // len(array), 0), family.data)
        columns = [cp.Variable((count, size - family.shared))] if size > family.shared else []
        x = cp.vec(cp.hstack(columns + ([np.ones((count, 1)) @ shared] if family.shared else [])), order="C")
        grid = np.arange(x.size).reshape(count, size)
        variables.append(x)
        cost += _cost(data, x, grid)
        parts += [_bound(x, 1, data.lower), _bound(x, -1, data.upper)]
        for rows in filter(None, (data.eq, *data.ineq)):
            parts.append(_cone(rows.sort, block_diag(list(rows.matrix), "csr") @ x + rows.offset.ravel()))
        for index, pair in enumerate([(data.coupling_eq, family.eq_rows), (data.coupling_ineq, family.ineq_rows)]):
            if pair[0] is not None:
                sides[index] = sides[index] + _coupling(*pair, x, grid, sides[index].size)
    coupling = ([] if sides[0] is None else [-sides[0] == 0]) + ([] if sides[1] is None else [sides[1] >= 0])
    problem = cp.Problem(cp.Minimize(cost), [rule for rules, _ in parts for rule in rules] + coupling)
    solve_tightly(problem)
    duals = [np.ravel(read()) for _, read in parts] + [rule.dual_value for rule in coupling]
    return problem.solution.opt_val, np.concatenate([x.value for x in variables]), np.concatenate(duals)
