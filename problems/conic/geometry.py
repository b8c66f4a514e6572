"""The geometry of each cone, in NumPy: its members, its faces and its automorphisms.

A constraint s in K with the multiplier y has s.y = 0. While s stays on its face, a small change obeys

    held ds = 0,    dy = held' d(lambda) - curvature ds.

On a smooth boundary g(s) = 0 with y = -lambda grad g, `held` is that gradient and `curvature` is lambda times the
Hessian of g.
"""

from typing import NamedTuple

import numpy as np

from problems.conic.form import Cone, Conic

# Where a constraint can be active with a solution that is smooth in the data, and where it sits on a kink.
ACTIVE = {
    "zero": ("equality",),
    "nonnegative": ("active row",),
    "second_order": ("boundary", "boundary", "tip"),
    "semidefinite": ("low rank", "low rank", "low rank", "tip"),
    "exponential": ("boundary", "boundary", "boundary", "tip", "flat face", "edge"),
    "power": ("boundary", "boundary", "tip"),
}
KINKED = {
    "zero": ("equality",),
    "nonnegative": ("touching",),
    "second_order": ("touching", "weak tip"),
    "semidefinite": ("touching", "weak tip", "ranks fall short"),
    "exponential": ("touching", "weak tip", "upright edge"),
    "power": ("touching", "weak tip", "sharp edge", "sharp edge"),
}


class Face(NamedTuple):
    """Any other solution has `held` ds = 0 and `curvature` ds = 0, even if the face is a kink."""

    name: str
    s: np.ndarray
    y: np.ndarray
    held: np.ndarray
    curvature: np.ndarray


def centre(cone: Cone) -> np.ndarray:
    """A point well inside both the cone and its dual."""
    match cone.kind:
        case "zero":
            return np.zeros(1)
        case "semidefinite":
            return np.identity(cone.order).ravel()
        case "exponential":
            return np.array([-1.0, 0.6, 1.3])
        case "power":
            return np.array([1.0, 1.0, 0.0])
    return np.identity(cone.size)[0]


def contains(cone: Cone, s: np.ndarray) -> np.ndarray:
    """Whether each vector is in the cone. Of the exponential cone, the flat face is left out."""
    if cone.kind == "semidefinite":
        M = s.reshape(*s.shape[:-1], cone.order, cone.order)
        return np.linalg.eigvalsh(M + M.mT)[..., 0] >= 0
    if cone.kind in ("nonnegative", "second_order"):
        return np.linalg.norm(s[..., 1:], axis=-1) <= s[..., 0]
    a, b, c = np.moveaxis(s, -1, 0)
    with np.errstate(all="ignore"):  # Outside the domain there is NaN, which compares as false.
        if cone.kind == "exponential":
            return (b > 0) & (a <= b * np.log(c / b))
        return np.abs(c) <= a**cone.alpha * b ** (1 - cone.alpha)


def violation(program: Conic, x: np.ndarray) -> float:
    """How far a vector must move toward its cone's centre, over the size of its terms: the worst, within a factor 2."""
    if not np.isfinite(x).all():
        return np.inf
    steps = 2.0 ** np.arange(-53, 4)
    worst = 0.0
    for cone, matrix, offset in program.rows:
        s = (matrix @ x + offset).reshape(-1, cone.size)
        terms = 1 + (abs(matrix) @ np.abs(x)).reshape(s.shape).max(axis=1, keepdims=True)
        if cone.kind == "zero":
            worst = max(worst, np.abs(s / terms).max(initial=0))
        else:
            fits = contains(cone, s / terms + steps[:, None, None] * centre(cone)).all(axis=1)
            worst = max(worst, steps[fits].min(initial=np.inf))
    return float(worst)


def _sizes(rng: np.random.Generator, count: int | None = None) -> np.ndarray:
    return rng.uniform(0.3, 2.0, count)


def _rotation(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


def symmetriser(order: int) -> np.ndarray:
    """The matrix that takes the entries of M to those of (M + M') / 2."""
    identity = np.identity(order**2)
    return (identity + identity[np.arange(order**2).reshape(order, order).T.ravel()]) / 2


def _flat(name: str, s: np.ndarray, y: np.ndarray, held: np.ndarray) -> Face:
    return Face(name, s, y, held, np.zeros((len(s), len(s))))


def _of_ranks(rng: np.random.Generator, name: str, order: int, rank: int, dual_rank: int) -> Face:
    """The curvature of the matrices of one rank is the form 2 tr(Y dS pinv(S) dS)."""
    Q = _rotation(rng, order) if rng.random() < 0.8 else rng.permutation(np.identity(order))
    eigenvalues = _sizes(rng, order) if rng.random() < 0.7 else np.ones(order)
    U = Q[:, :rank]
    V = Q[:, order - dual_rank :]
    S = U * eigenvalues[:rank] @ U.T
    Y = V * eigenvalues[order - dual_rank :] @ V.T
    symmetric = symmetriser(order)
    pairs = [np.kron(V[:, i], V[:, j]) for i in range(dual_rank) for j in range(i + 1)]
    curvature = 2 * symmetric @ np.kron(Y, U / eigenvalues[:rank] @ U.T) @ symmetric
    return Face(name, S.ravel(), Y.ravel(), np.reshape(pairs, (-1, order**2)) @ symmetric, curvature)


def _boundary(rng: np.random.Generator, cone: Cone) -> Face:
    if cone.kind == "nonnegative":
        return _flat("active row", np.zeros(1), _sizes(rng, 1), np.identity(1))
    if cone.kind == "semidefinite":
        rank = rng.integers(1, cone.order)
        return _of_ranks(rng, "low rank", cone.order, rank, cone.order - rank)
    hessian = np.zeros((cone.size, cone.size))
    if cone.kind == "second_order":  # g = |u| - t
        t = _sizes(rng)
        direction = _rotation(rng, cone.size - 1)[0] * rng.choice([-1, 1])
        s = t * np.r_[1, direction]
        gradient = np.r_[-1, direction]
        hessian[1:, 1:] = (np.identity(cone.size - 1) - np.outer(direction, direction)) / t
    elif cone.kind == "exponential":  # g = b exp(a / b) - c
        b = _sizes(rng)
        ratio = rng.uniform(-4, 2)
        s = b * np.array([ratio, 1, np.exp(ratio)])
        gradient = np.array([np.exp(ratio), (1 - ratio) * np.exp(ratio), -1])
        hessian[:2, :2] = np.exp(ratio) / b * np.outer([1, -ratio], [1, -ratio])
    else:  # g = |c| - a^alpha b^(1 - alpha)
        a, b = _sizes(rng, 2)
        alpha = cone.alpha
        mean = a**alpha * b ** (1 - alpha)
        sign = rng.choice([-1, 1])
        s = np.array([a, b, sign * mean])
        gradient = np.array([-alpha * mean / a, (alpha - 1) * mean / b, sign])
        hessian[:2, :2] = alpha * (1 - alpha) * mean * np.outer([1 / a, -1 / b], [1 / a, -1 / b])
    multiplier = _sizes(rng) / np.linalg.norm(gradient)
    return Face("boundary", s, -multiplier * gradient, gradient[None], multiplier * hessian)


def draw(rng: np.random.Generator, cone: Cone, name: str) -> Face:
    """A random pair s, y on the face of that name: "inside", or one of `ACTIVE` or `KINKED`."""
    zero = np.zeros(cone.size)
    axes = np.identity(cone.size)
    match name:
        case "equality":
            return _flat(name, zero, rng.standard_normal(1), axes)
        case "inside":
            return _flat(name, _boundary(rng, cone).s + _sizes(rng) / 2 * centre(cone), zero, axes[:0])
        case "touching":
            return _flat(name, _boundary(rng, cone).s, zero, axes[:0])
        case "tip" if cone.kind == "semidefinite":
            return _of_ranks(rng, name, cone.order, 0, cone.order)
        case "tip":
            return _flat(name, zero, _boundary(rng, cone).y + _sizes(rng) / 2 * centre(cone), axes)
        case "weak tip":
            face = _boundary(rng, cone)
            return face._replace(name=name, s=zero)
        case "ranks fall short":
            rank = rng.integers(1, max(2, cone.order - 1))
            return _of_ranks(rng, name, cone.order, rank, cone.order - rank - 1)
        case "flat face":
            return _flat(name, _sizes(rng, 3) * [-1, 0, 1], _sizes(rng) * axes[1], axes[[1]])
        case "edge":
            return _flat(name, -_sizes(rng) * axes[0], _sizes(rng, 3) * [0, 1, 1], axes[1:])
        case "upright edge":
            return _flat(name, _sizes(rng) * axes[2], _sizes(rng) * axes[1], axes[[1]])
        case "sharp edge":
            positive, vanishing = rng.permutation(2)
            return _flat(name, _sizes(rng) * axes[positive], _sizes(rng) * axes[vanishing], axes[[vanishing, 2]])
    return _boundary(rng, cone)


def automorphism(rng: np.random.Generator, cone: Cone, decades: float) -> np.ndarray:
    """A matrix that maps the cone onto itself, and stretches some directions by up to 10^decades."""
    first, second = np.log(10) * rng.uniform(-decades, decades, 2)
    match cone.kind:
        case "second_order":
            boost = np.identity(cone.size)
            boost[:2, :2] = [[np.cosh(first), np.sinh(first)], [np.sinh(first), np.cosh(first)]]
            return boost
        case "semidefinite":
            stretch = np.diag(10 ** rng.uniform(-decades / 2, decades / 2, cone.order))
            return np.kron(stretch, stretch)
        case "exponential":
            return np.array([[1, first, 0], [0, 1, 0], [0, 0, np.exp(first)]])
        case "power":
            return np.diag(np.exp([first, second, cone.alpha * first + (1 - cone.alpha) * second]))
    return np.identity(1)
