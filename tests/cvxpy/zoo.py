"""Models that each try a corner of canonicalisation, presolve or the search for blocks. All outputs are unique."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from problems.cvxpy.models import Model

ZOO: dict[str, Callable[[Generator], Model]] = {}


def entry(function: Callable[[Generator], Model]) -> Callable[[Generator], Model]:
    ZOO[function.__name__] = function
    return function


def draw(name: str, seed: int = 0) -> Model:
    return ZOO[name](np.random.default_rng(seed))


def with_duals(objective, constraints, outputs, values, gp=False) -> Model:
    duals = [dual for constraint in constraints for dual in constraint.dual_variables]
    return Model(cp.Problem(objective, constraints), outputs + duals, values, gp)


@entry
def parameters_everywhere(rng):
    x = cp.Variable(5)
    P, root, A, G = cp.Parameter((5, 5), PSD=True), cp.Parameter((3, 5)), cp.Parameter((2, 5)), cp.Parameter((3, 5))
    q, b, h = cp.Parameter(5), cp.Parameter(2), cp.Parameter(3)
    objective = cp.Minimize(cp.quad_form(x, P) + cp.sum_squares(root @ x - 1) + q @ x + cp.sum(b) + 3)
    values = {one: rng.normal(size=one.shape) for one in (h, root, A, G, q, b)}
    return with_duals(objective, [A @ x == b, G @ x <= h], [x], values | {P: np.cov(rng.normal(size=(5, 20)))})


@entry
def matrices_and_bounds(rng):
    X, target, cap = cp.Variable((3, 4)), cp.Parameter((3, 4)), cp.Parameter((3, 4))
    rules = [2 * X >= -1, X >= -3, X <= cap, X <= 0.9, X[:2, :3].T @ [1, 2] == [0.1, 0.2, 0.3], X <= np.inf]  # noqa: SIM300
    values = {target: 2 * rng.normal(size=(3, 4)), cap: rng.uniform(0.4, 1.5, (3, 4))}
    model = with_duals(cp.Maximize(-cp.sum_squares(X - target)), rules[:-1], [X], values)
    return model._replace(problem=cp.Problem(model.problem.objective, rules))


@entry
def attributes(rng):
    floor, shift = cp.Parameter(3), cp.Parameter((3, 3), symmetric=True)
    scale, T = cp.Parameter((3, 3), diag=True), cp.Parameter((3, 3))
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
    sparse = cp.Variable((3, 3), sparsity=([0, 2, 1], [1, 0, 1]))
    boxed, negative = cp.Variable(3, bounds=[floor, 0.5]), cp.Variable(3, nonpos=True)
    cube = cp.Variable((2, 3, 2), bounds=[-0.5, np.inf])
    misses = [S - T - shift, D - T @ np.ones((3, 3)), sparse - T, boxed - scale @ np.ones(3), negative - T[0]]
    objective = cp.Minimize(sum(map(cp.sum_squares, [*misses, cube - rng.normal(size=cube.shape)])))
    half = rng.normal(size=(3, 3))
    values = {floor: -rng.random(3), shift: half + half.T, scale: np.diag([-2, 0.1, 2]), T: rng.normal(size=(3, 3))}
    return Model(cp.Problem(objective), [S, D, sparse, boxed, negative, cube], values)


@entry
def smooth_terms(rng):
    x, weight, shift = cp.Variable(4), cp.Parameter(4, nonneg=True), cp.Parameter(4)
    M = rng.normal(size=(4, 4))
    logs = (
        weight @ cp.log(x + 0.5)
        + cp.sum(cp.log(x + shift))
        + cp.sum(cp.log1p(-x))
        + cp.log(3 - 0.3 * x[0])
        + cp.log(5 - cp.sum(x))
    )
    others = cp.sum(cp.exp(M @ x)) + weight @ cp.exp(x) + cp.sum(cp.logistic(M.T @ x + shift) - cp.entr(2 * x + 1))
    values = {weight: rng.uniform(0.5, 2, 4), shift: rng.uniform(0.5, 1, 4)}
    return with_duals(cp.Minimize(others - logs), [cp.sum(x) >= 0.5, x >= -0.1], [x], values)


@entry
def nested_atoms(rng):
    x, target, cap = cp.Variable(6), cp.Parameter(6), cp.Parameter(nonneg=True)
    loss = cp.sum_squares(x - target) + cp.sum(cp.huber(x[1:] - x[:-1], 0.3)) + cp.square(cp.pos(cp.sum(x)))
    rules = [cp.abs(x[:2]) <= cap, cp.norm_inf(x[2:4]) <= 0.4, cp.maximum(cp.abs(x[4]), 2 * x[5]) <= x[0] + 1]
    return with_duals(cp.Minimize(loss), rules, [x], {target: 3 * rng.normal(size=6), cap: 0.7})


@entry
def loose_ends(rng):
    x, target, flag = cp.Variable(4), cp.Parameter(2), cp.Parameter()
    rules = [flag >= 0, 0 * x[0] <= 1, cp.Constant(1) == 1, x[0] == 2 * flag, x[2] <= 1, x[2] >= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x[:2] - target) + cp.sum_squares(x[1] - np.arange(9))), rules)
    return Model(problem, [rules[3].dual_variables[0]], {target: rng.normal(size=2), flag: 0.3})


@entry
def second_order_duals(rng):
    X, t, target = cp.Variable((2, 3)), cp.Variable(3), cp.Parameter((2, 3))
    Y, radius = cp.Variable((2, 3)), cp.Parameter(2)
    loss = cp.sum_squares(X - target) + cp.sum_squares(t) + cp.sum_squares(Y - target)
    rules = [cp.SOC(t, X, axis=0), cp.SOC(radius, Y, axis=1)]
    return with_duals(cp.Minimize(loss), rules, [X, Y], {target: rng.normal(1, 1, (2, 3)), radius: [0.3, 0.5]})


@entry
def products(rng):
    """Rotated cones of several sizes: CVXPY's, with caps and without, and one that is written out, with its dual."""
    x, y, z = cp.Variable(5), cp.Variable(3), cp.Variable(3)
    target, cap, slope = cp.Parameter(5), cp.Parameter(2), cp.Parameter()
    a, b = slope * z[0] + 0.1, z[1] + cap[1]
    loss = cp.sum_squares(x - target) + cp.sum_squares(y - 0.2) + cp.sum_squares(z - [0, 0, 2])
    loss += cp.quad_over_lin(x[:3], y[0]) + cp.power(y[1], 1.5) - cp.geo_mean(y)
    rules = [cp.sum_squares(x) <= cap[0], cp.inv_pos(y[2]) <= cap[1], cp.SOC(a + b, cp.hstack([a - b, 2 * z[2]]))]
    values = {target: rng.normal(2, 1, 5), cap: rng.uniform(0.5, 1, 2), slope: 0.7}
    return with_duals(cp.Minimize(loss), rules, [x, y, z], values)


@entry
def long_products(rng):
    """Long rotated cones with the simpler factor first and second, one of them with no short factor."""
    X, y, target, cap = cp.Variable((2, 150)), cp.Variable(4), cp.Parameter((2, 150)), cp.Parameter()
    a, b = y[0] + y[1] + y[2], y[3] + y[0]
    rules = [cp.sum_squares(X[0]) <= cap, cp.SOC(a + b, cp.hstack([a - b, 2 * X[1]]))]
    loss = cp.Minimize(cp.sum_squares(X - target) + cp.sum_squares(y))
    return with_duals(loss, rules, [X, y], {target: rng.normal(size=X.shape), cap: 30.0})


@entry
def inverses(rng):
    x, weight, room = cp.Variable(3), cp.Parameter(3, nonneg=True), cp.Parameter(2)
    loss = weight @ cp.inv_pos(x) + 2 * cp.sum(cp.inv_pos(room - x[:2] - 0.3 * x[2])) + cp.quad_over_lin(3, x[1] + 1)
    values = {weight: rng.uniform(0.5, 2, 3), room: rng.uniform(2, 3, 2)}
    return with_duals(cp.Minimize(loss), [cp.sum(x) <= 2], [x], values)


@entry
def exponential_and_power_duals(rng):
    a, b, c = (cp.Variable((2, 2)) for _ in range(3))
    u, W, z, target = cp.Variable((3, 2)), cp.Variable(3), cp.Variable(), cp.Parameter((2, 2))
    loss = cp.sum_squares(a - target) + cp.sum_squares(b - 1) + cp.sum_squares(c - 0.5)
    loss += cp.sum_squares(u[:2] - 0.3) + cp.sum_squares(u[2] - target[0]) + cp.sum_squares(W - 0.1) + cp.square(z - 2)
    rules = [
        cp.ExpCone(a, b, c),
        cp.PowCone3D(u[0], u[1], u[2], [0.25, 0.5]),
        cp.PowConeND(W, z, np.array([0.25, 0.25, 0.5])),
    ]
    return with_duals(cp.Minimize(loss), rules, [a, u, W], {target: rng.uniform(1, 2, (2, 2))})


@entry
def semidefinite_duals(rng):
    X, stack, target = cp.Variable((3, 3), symmetric=True), cp.Variable((2, 3, 3)), cp.Parameter((3, 3))
    loss = cp.sum_squares(X - target) + cp.sum_squares(stack - rng.normal(size=stack.shape))
    return with_duals(
        cp.Minimize(loss), [X << 0.2 * np.eye(3), stack >> 0], [X, stack], {target: rng.normal(size=(3, 3))}
    )


@entry
def geometric(rng):
    x, y = cp.Variable(2, pos=True), cp.Variable(pos=True, bounds=[0.1, 5])
    price, power = cp.Parameter(2, pos=True), cp.Parameter(pos=True)
    rules = [price @ x + power * y <= 3, x[0] ** power <= 0.8 * x[1]]
    return with_duals(
        cp.Minimize(1 / (x[0] * x[1] * y)), rules, [x, y], {price: rng.uniform(1, 2, 2), power: 0.7}, True
    )


@entry
def control(rng):
    """A chain whose links are denser than anything else."""
    steps, start = 150, cp.Parameter(4)
    state, action = cp.Variable((4, steps + 1)), cp.Variable((2, steps))
    A, B = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(4, 2))
    rules = [state[:, 1:] == A @ state[:, :-1] + B @ action, state[:, 0] == start, cp.abs(action) <= 0.1]
    cost = cp.Minimize(cp.sum_squares(state) + cp.sum_squares(action))
    return with_duals(cost, rules, [action], {start: 2 * rng.normal(size=4)})


@entry
def smoothing_with_a_budget(rng):
    """A chain of terms, with one row across all of it."""
    x, signal = cp.Variable(600), cp.Parameter(600)
    loss = cp.Minimize(cp.sum_squares(x - signal) + 5 * cp.sum_squares(cp.diff(x)))
    return with_duals(loss, [cp.sum(x) == 30, x >= 0], [x], {signal: rng.normal(size=600)})


@entry
def ragged(rng):
    """Blocks of many sizes, whose own rows are denser than the coupling rows."""
    parts = [cp.Variable(size) for size in rng.integers(30, 50, 12)] + [cp.Variable(3) for _ in range(8)]
    pull, limit = cp.Parameter(), cp.Parameter(3)
    loss = sum(cp.sum_squares(part - pull * rng.normal(size=part.size)) for part in parts)
    rules = [rng.normal(size=(part.size // 3, part.size)) @ part <= 0.1 for part in parts] + [
        sum(part[:3] for part in parts) == limit
    ]
    return with_duals(cp.Minimize(loss), rules, parts[::5], {pull: 1.0, limit: rng.normal(size=3)})


@entry
def wide_least_squares(rng):
    """A few dense terms over many variables."""
    x, b = cp.Variable(1500, nonneg=True), cp.Parameter(5)
    loss = cp.sum_squares(rng.normal(size=(5, 1500)) @ x - b) + cp.sum_squares(x)
    return Model(cp.Problem(cp.Minimize(loss)), [x], {b: 10 * rng.normal(size=5)})


@entry
def long_norm(rng):
    """One cone over all samples."""
    fit, b = cp.Variable(4), cp.Parameter(400)
    loss = cp.norm(rng.normal(size=(400, 4)) @ fit - b) + cp.sum_squares(fit)
    return Model(cp.Problem(cp.Minimize(loss)), [fit], {b: rng.normal(size=400)})


@entry
def ball_around_blocks(rng):
    """One cone over all variables, with its dual."""
    X, target, radius = cp.Variable((150, 3)), cp.Parameter((150, 3)), cp.Parameter()
    rules = [cp.SOC(radius, cp.vec(X, order="F")), cp.sum(X, axis=1) == 0.1]
    values = {target: rng.normal(size=X.shape), radius: 5.0}
    return with_duals(cp.Minimize(cp.sum_squares(X - target)), rules, [X], values)


@entry
def shared_and_coupled(rng):
    """Shared variables that have a dense cost, bounds, a row of their own and a part in a coupling row."""
    level, excess, need = cp.Variable(3), cp.Variable((400, 2)), cp.Parameter((400, 2))
    loss = cp.quad_form(level, np.eye(3) + 0.5) + cp.sum_squares(excess) / 50 + cp.square(level[2] - 1)
    cover = excess + level[None, :2] + level[2] >= need
    rules = [cover, level[:2] <= [0.05, 5], cp.sum(level) <= 0.9, cp.sum(excess) + level[1] <= 560]
    return with_duals(cp.Minimize(loss), rules, [level], {need: rng.normal(1, 1, need.shape)})


@entry
def groups_of_many_sizes(rng):
    sizes = np.tile(np.arange(2, 9), 6)
    x, target = cp.Variable(sizes.sum()), cp.Parameter(sizes.sum())
    norms = sum(cp.norm(x[end - size : end]) for size, end in zip(sizes, np.cumsum(sizes), strict=True))
    return Model(
        cp.Problem(cp.Minimize(cp.sum_squares(x - target) + 3 * norms)), [x], {target: rng.normal(size=x.size)}
    )


@entry
def weighted_squares(rng):
    X, y = cp.Variable((3, 4)), cp.Variable(4)
    by_row, by_entry, overall = (
        cp.Parameter(3, nonneg=True),
        cp.Parameter((3, 4), nonneg=True),
        cp.Parameter(nonneg=True),
    )
    loss = by_row @ cp.sum_squares(X - 1, axis=1) + cp.sum(cp.multiply(by_entry, cp.square(X)))
    loss += overall * cp.quad_form(y - X[0], np.eye(4) + 1) + np.arange(4) @ cp.sum_squares(X, axis=0)
    loss += cp.quad_over_lin(y, 3) + cp.quad_over_lin(y, 3) + by_row @ y[:3]
    values = {by_row: rng.uniform(1, 2, 3), by_entry: rng.uniform(1, 2, (3, 4)), overall: 0.6}
    return Model(cp.Problem(cp.Minimize(loss)), [X, y], values)
