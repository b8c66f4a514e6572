"""The value, the uniqueness and the gradients of a planted solution, in NumPy.

With G the matrix of a constraint, h its offset, and C and W the `held` and `curvature` of its face,

    K (dx, -d(lambda)) = -(dq + G'W dh, C dh),    K = [[H + G'WG, (CG)'], [CG, 0]],

summed or stacked over the constraints. If K (u, v) = (w, 0), the gradient of w.x is -u in q and -(W G u + C'v) in h.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from problems.conic.geometry import Face
from problems.conic.programs import Program, Shape
from problems.qp.workloads import apply

# The least curvature along the faces that makes x count as unique, and the least singular value of C G that makes
# the multipliers count as unique. Both are in the planted units, where all data are near 1.
LEAST_CURVATURE = 1e-2
LEAST_INDEPENDENCE = 1e-2

Place = tuple[str, int, int]  # a constraint's group, its block, and its number there


class Expansion(NamedTuple):
    """The total cost, and each block's gradient and Hessian."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray


class Gradients(NamedTuple):
    q: np.ndarray
    offsets: dict[str, np.ndarray]


class Answer(NamedTuple):
    """`x` is None unless it is unique. The last two are None unless they are unique and smooth in the data too."""

    value: float
    x: np.ndarray | None
    multipliers: dict[str, np.ndarray] | None
    gradients: Gradients | None


def expand(program: Program, x: np.ndarray) -> Expansion:
    a, b, c = (apply(program.B, x) + program.c).T
    root = np.hypot(1, b)
    values = program.weights * np.column_stack([np.logaddexp(0, a), root, np.exp(c)])
    slopes = program.weights * np.column_stack([special.expit(a), b / root, np.exp(c)])
    bends = program.weights * np.column_stack([special.expit(a) * special.expit(-a), root**-3, np.exp(c)])
    Px = apply(program.P, x)
    return Expansion(
        value=float(np.vdot(Px / 2 + program.q, x) + values.sum()),
        gradient=Px + program.q + apply(program.B.mT, slopes),
        hessian=program.P + program.B.mT @ (bends[..., None] * program.B),
    )


def gathered(shape: Shape, vectors: dict[Place, np.ndarray]) -> dict[str, np.ndarray]:
    """A vector for each constraint, laid out like the offsets."""
    return {
        name: np.array([[vectors[name, i, j] for j in range(count)] for i in range(shape.owners(name))])
        for name, (_, count) in shape.groups.items()
    }


def answer(
    shape: Shape, program: Program, x: np.ndarray, faces: dict[Place, Face], w: np.ndarray, kinked: bool
) -> Answer:
    cost = expand(program, x)
    central = {name: shape.central(name, matrices) for name, matrices in program.matrices.items()}
    G = {(name, i, j): central[name][i, j] for name, i, j in faces}
    hessian = (shape.spread.mT @ cost.hessian @ shape.spread).sum(axis=0)
    hessian += sum(G[place].T @ face.curvature @ G[place] for place, face in faces.items() if len(face.held))
    held = np.vstack([face.held @ G[place] for place, face in faces.items()])

    free = linalg.null_space(held, rcond=LEAST_INDEPENDENCE / max(1, np.linalg.norm(held, 2)))
    if np.linalg.eigvalsh(free.T @ hessian @ free).min(initial=np.inf) < LEAST_CURVATURE:
        return Answer(cost.value, None, None, None)
    if kinked or free.shape[1] + len(held) > len(hessian):
        return Answer(cost.value, x, None, None)

    K = np.block([[hessian, held.T], [held, np.zeros((len(held), len(held)))]])
    rhs = np.r_[np.bincount(shape.columns.ravel(), w.ravel()), np.zeros(len(held))]
    sizes = [len(hessian), *(len(face.held) for face in faces.values())]
    u, *parts = np.split(np.linalg.solve(K, rhs), np.cumsum(sizes)[:-1])
    slopes = {
        place: -(face.curvature @ G[place] @ u + face.held.T @ v)
        for (place, face), v in zip(faces.items(), parts, strict=True)
    }
    multipliers = gathered(shape, {place: face.y for place, face in faces.items()})
    return Answer(cost.value, x, multipliers, Gradients(-u[shape.columns], gathered(shape, slopes)))
