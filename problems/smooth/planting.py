"""Smooth convex programs that are built around their solution, so that no solver is needed to judge one.

Choose x, the active constraints and their multipliers. The right-hand sides and the objective's linear term are then
what the optimality conditions ask for. All numbers are near 1: these are the program's natural units.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from problems.smooth import terms
from problems.smooth.programs import OBJECTIVE, Gradients, Program, Shape
from problems.smooth.terms import ABSENT, CODES, HALF_LINE, LINEAR_TAILS, WHOLE_LINE, Expansion, Functions

MIXTURES = 2

# A draw is kept only if no eigenvalue of its KKT matrix is smaller in size. Its solution is then unique, and rounding
# its data to float32 moves x and the gradients by far less than the soak's limits.
LEAST_EIGENVALUE = 0.02


class Recipe(NamedTuple):
    """What the functions are made of. `terms` names at least one of `WHOLE_LINE`, and at most one of `HALF_LINE`."""

    terms: tuple[str, ...]
    mixtures: bool = False
    log_sum_exp: bool = False
    nonlinear_rows: bool = False


class Answer(NamedTuple):
    x: np.ndarray
    value: float
    gradients: Gradients


class Planted(NamedTuple):
    """`slack` marks the inequality rows that are not active. `answer` is None if there is no solution."""

    program: Program
    slack: np.ndarray
    w: np.ndarray
    answer: Answer | None


class _Draw(NamedTuple):
    """A program, a feasible point, and the constraints that are tight there."""

    program: Program
    x: np.ndarray
    expansion: Expansion
    active: np.ndarray
    side: np.ndarray  # -1 at a lower bound, 1 at an upper bound, else 0


def _positive(rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
    """Slacks, multipliers and weights, all well away from zero."""
    return rng.uniform(0.3, 2, size)


def _functions(rng: np.random.Generator, shape: Shape, recipe: Recipe, x: np.ndarray, limited: np.ndarray) -> Functions:
    """Random functions whose terms have arguments near zero at x. `limited` marks variables with a half-line term."""
    n, rows = shape.n, (shape.count, shape.height)
    size = (*rows, n + MIXTURES)
    curved = shape.share(rng.random(rows) < 0.6 * recipe.nonlinear_rows) & shape.mask("ineq", "coupling_ineq")
    curved[:, OBJECTIVE] = True
    density = np.full((shape.height, n + MIXTURES), 0.5)
    density[OBJECTIVE] = 0.95
    density[:, n:] *= recipe.mixtures

    whole_line = np.array([CODES[name] for name in recipe.terms if name in WHOLE_LINE])
    code = whole_line[rng.integers(len(whole_line), size=size)]
    half_line = np.zeros(size, bool)
    half_line[..., :n] = limited[:, None]
    for name in HALF_LINE.keys() & recipe.terms:
        code[half_line] = CODES[name]
    present = curved[..., None] & (rng.random(size) < density)

    unshifted = Functions(
        code=np.where(present, code, ABSENT),
        weight=present * _positive(rng, size),
        shift=np.zeros(size),
        slope=rng.uniform(0.6, 1.6, (*rows, n)) * np.where(half_line[..., :n] | (rng.random((*rows, n)) < 0.5), 1, -1),
        mixture=rng.standard_normal((*rows, MIXTURES, n)) / np.sqrt(n),
        pooled=recipe.log_sum_exp * curved * _positive(rng, rows),
        linear=rng.standard_normal((*rows, n)),
    )
    # Huber's curvature jumps at 1, where the solution has no derivative. So arguments keep clear of it.
    u = rng.uniform(-0.8, 0.8, size)
    u += np.sign(u) * 1.2 * (rng.random(size) < 0.15)
    return unshifted._replace(shift=np.where(half_line, 0, terms.arguments(unshifted, x) - u))


def _free_one_variable(rng: np.random.Generator, shape: Shape, functions: Functions) -> None:
    """Let the first variable of the first block grow for ever, with a cost whose linear tail falls."""
    functions.code[0, :, 0] = ABSENT
    functions.mixture[0, ..., 0] = 0
    functions.linear[0, :, 0] = -np.abs(functions.linear[0, :, 0]) * shape.mask("ineq", "coupling_ineq")
    own = 0, OBJECTIVE, 0
    functions.code[own] = CODES[rng.choice(list(LINEAR_TAILS))]
    functions.linear[own] = -functions.weight[own] * abs(functions.slope[own]) - rng.uniform(0.3, 2)


def _draw(rng: np.random.Generator, shape: Shape, recipe: Recipe, spare: Collection[str], ray: bool = False) -> _Draw:
    size, rows = (shape.count, shape.n), (shape.count, shape.height)
    limited = (rng.random(size) < 0.6) & any(name in HALF_LINE for name in recipe.terms)
    x = np.where(limited, _positive(rng, size), 1.5 * rng.standard_normal(size))
    functions = _functions(rng, shape, recipe, x, limited)

    chance = 0.45 * shape.mask("eq") + 0.2 * shape.mask("ineq") + 0.55 * shape.mask("coupling_eq", "coupling_ineq")
    for sort in spare:
        chance[shape.rows(sort).start] = 0.8
        chance[shape.rows(sort).stop - 1] = 0
    active = shape.share(rng.random(rows) < chance)
    side = np.where(rng.random(size) < 0.5, -1, 1) * (rng.random(size) < 0.15 * shape.bounded)

    # A block keeps no more active constraints than it has variables. Equalities that are not used become 0 = 0.
    local = active & shape.mask("eq", "ineq")
    active &= ~local | (local.cumsum(axis=1) <= shape.n)
    side *= local.sum(axis=1, keepdims=True) + np.abs(side).cumsum(axis=1) <= shape.n
    functions.linear[~active & shape.mask("eq", "coupling_eq")] = 0

    gaps = np.where(rng.random((2, *size)) < 0.3 * shape.bounded, _positive(rng, (2, *size)), np.inf)
    lower = np.where(side < 0, x, np.where(limited, 0, x - gaps[0]))
    upper = np.where(side > 0, x, x + gaps[1])
    if ray:
        _free_one_variable(rng, shape, functions)
        upper[0, 0] = np.inf

    expansion = terms.expand(functions, x)
    room = _positive(rng, rows) * (~active & shape.mask("ineq", "coupling_ineq"))
    rhs = expansion.value + room / shape.total(np.ones(rows))
    rhs[:, OBJECTIVE] = 0
    return _Draw(Program(functions, rhs, lower, upper, np.zeros(shape.n)), x, expansion, active, side)


def _gradients(shape: Shape, draw: _Draw, multipliers: np.ndarray, w: np.ndarray) -> Gradients | None:
    """The slopes of w.x, or None if the program is badly conditioned.

    With W the Lagrangian's Hessian and J the active constraints' Jacobian, K = [[W, J'], [J, 0]] maps the changes in x
    and the multipliers to (-d linear, d rhs). K is symmetric, so K (v, y) = (w, 0) gives the slopes -v and y.
    """
    blocks = np.arange(shape.count)
    W = np.zeros((shape.count, shape.n, shape.count, shape.n))
    W[blocks, :, blocks] = np.einsum("Nr,Nrij->Nij", multipliers, draw.expansion.hessian)

    # `place` is each active row's place in J. The blocks' parts of a coupling row have the same one.
    labels = shape.share(np.arange(draw.active.size).reshape(draw.active.shape))
    distinct, place = np.unique(labels[draw.active], return_inverse=True)
    rows = np.zeros((len(distinct), shape.count, shape.n))
    rows[place, draw.active.nonzero()[0]] = draw.expansion.gradient[draw.active]
    J = np.concatenate([rows.reshape(-1, w.size), np.identity(w.size)[draw.side.ravel() != 0]])

    K = np.zeros((w.size + len(J),) * 2)
    K[: w.size, : w.size] = W.reshape(w.size, w.size)
    K[w.size :, : w.size] = J
    K[: w.size, w.size :] = J.T
    if np.abs(np.linalg.eigvalsh(K)).min() < LEAST_EIGENVALUE:
        return None
    adjoint = np.linalg.solve(K, np.append(w, np.zeros(len(J))))
    v, y = adjoint[: w.size], adjoint[w.size :]

    in_rhs, in_bounds = np.zeros(draw.active.shape), np.zeros(w.shape)
    in_rhs[draw.active] = y[place]
    in_bounds[draw.side != 0] = y[len(distinct) :]
    return Gradients(-v.reshape(w.shape), in_rhs, in_bounds * (draw.side < 0), in_bounds * (draw.side > 0))


def solvable(rng: np.random.Generator, shape: Shape, recipe: Recipe, spare: Collection[str] = ()) -> Planted:
    """A program with a known solution. In each sort of row that `spare` names, the last row has no effect."""
    w = rng.standard_normal((shape.count, shape.n))
    inequality = shape.mask("ineq", "coupling_ineq")
    gradients = None
    while gradients is None:
        draw = _draw(rng, shape, recipe, spare)
        signs = np.where(inequality | (rng.random(draw.active.shape) < 0.5), 1, -1)
        multipliers = draw.active * shape.share(signs * _positive(rng, draw.active.shape))
        multipliers[:, OBJECTIVE] = 1
        gradients = _gradients(shape, draw, multipliers, w)
    imbalance = np.einsum("Nr,Nrn->Nn", multipliers, draw.expansion.gradient) + draw.side * _positive(rng, w.shape)
    draw.program.functions.linear[:, OBJECTIVE] -= imbalance
    value = draw.expansion.value[:, OBJECTIVE].sum() - np.vdot(imbalance, draw.x)
    return Planted(draw.program, inequality & ~draw.active, w, Answer(draw.x, value, gradients))


def unbounded(rng: np.random.Generator, shape: Shape, recipe: Recipe, spare: Collection[str] = ()) -> Planted:
    """A feasible program whose cost falls for ever as the first variable of the first block grows."""
    draw = _draw(rng, shape, recipe, spare, ray=True)
    slack = shape.mask("ineq", "coupling_ineq") & ~draw.active
    return Planted(draw.program, slack, rng.standard_normal(draw.x.shape), None)


def infeasible(rng: np.random.Generator, shape: Shape, recipe: Recipe, spare: Collection[str] = ()) -> Planted:
    """A program in which the first row of some sort contradicts either the bounds or the second row.

    A convex function lies above its tangent at x. So it cannot fall below its value there if the tangent cannot.
    """
    sort = rng.choice([sort for sort in shape.sorts if sort not in spare])
    draw = _draw(rng, shape, recipe, spare)
    functions, rhs, lower, upper, _ = draw.program
    blocks = slice(None) if sort.startswith("coupling") else slice(1)
    first = blocks, shape.rows(sort).start
    second = blocks, shape.rows(sort).start + 1

    # If the first row was 0 = 0, its tangent is zero, and it cannot hold at all.
    tangent, x = draw.expansion.gradient[first], draw.x[blocks]
    rhs[first] = draw.expansion.value[first] - rng.uniform(0.3, 2)
    if rng.random() < 0.5:
        lower[blocks] = np.where(tangent > 0, x, lower[blocks])
        upper[blocks] = np.where(tangent < 0, x, upper[blocks])
    else:
        functions.code[second] = ABSENT
        functions.pooled[second] = 0
        functions.linear[second] = -tangent
        rhs[second] = -np.sum(tangent * x, axis=1)
    slack = shape.mask("ineq", "coupling_ineq") & ~shape.mask(sort) & ~draw.active
    return Planted(draw.program, slack, rng.standard_normal(draw.x.shape), None)
