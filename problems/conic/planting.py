"""Conic problems that are built around a solution, a certificate of infeasibility, or a ray.

A face is drawn for each constraint. The offsets then put x on those faces, and q makes x stationary. The matrices
are bent so that one direction leads from x into the interior of every cone, which is Slater's condition.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from problems.conic import answers, geometry
from problems.conic.answers import Answer, Place, gathered
from problems.conic.geometry import ACTIVE, KINKED, Face
from problems.conic.programs import BOUNDS, COUPLING, PLAIN, SMOOTH_TERMS, Program, Shape

Rng = np.random.Generator
Arrays = dict[str, np.ndarray]

# Each trait's chance. The problem's structure depends on them, and not only its units.
TRAITS = {
    "linear objective": 0.3,
    "singular objective": 0.3,
    "crowded": 0.12,  # more active constraints than the variables can meet independently
    "kinks": 0.12,
    "constant arguments": 0.3,
    "sparse": 0.25,
    "many solutions": 0.08,
    "tied bounds": 0.4,  # All blocks have the same bounds on a shared entry.
}
PATIENCE = 30  # draws in search of a unique x


class Planted(NamedTuple):
    """`answer` is None if there is no solution. Its gradients are those of w.x."""

    program: Program
    faces: dict[Place, Face]
    w: np.ndarray
    answer: Answer | None


def _places(shape: Shape) -> list[Place]:
    return [
        (name, i, j) for name, group in shape.groups.items() for i, j in np.ndindex(shape.owners(name), group.count)
    ]


def _faces(rng: Rng, shape: Shape, traits: Collection[str], inward: np.ndarray, activity: float) -> dict[Place, Face]:
    """Unless the problem is crowded, a constraint is active only while there are variables left for it to hold."""
    places = _places(shape)
    order = sorted(rng.permutation(len(places)), key=lambda k: shape.groups[places[k][0]].cone.kind != "zero")
    own = np.full(shape.blocks, shape.n - len(shape.shared) + 3 * ("crowded" in traits))
    common = len(shape.shared)
    total = round((own.sum() + common) * (1 + activity) / 2)
    bounded = set()
    faces = {}
    for name, i, j in (places[k] for k in order):
        cone = shape.groups[name].cone
        active = cone.kind == "zero" or rng.random() < activity * (0.5 if name in BOUNDS else 1)
        if name in BOUNDS:
            active &= BOUNDS[name] * inward[i, j] > 0 and shape.columns[i, j] not in bounded
        choices = KINKED if "kinks" in traits and rng.random() < 0.3 else ACTIVE
        face = geometry.draw(rng, cone, str(rng.choice(choices[cone.kind])) if active else "inside")
        from_own = 0 if name in BOUNDS and shape.mask[j] else min(own[i], len(face.held))
        from_common = len(face.held) - from_own
        if len(face.held) > total or (name not in COUPLING and from_common > common):
            face = geometry.draw(rng, cone, "inside")
        elif name not in COUPLING:
            own[i] -= from_own
            common -= from_common
        total -= len(face.held)
        if name in BOUNDS and face.name != "inside":
            bounded.add(shape.columns[i, j])
        faces[name, i, j] = face
    return faces


def _matrices(rng: Rng, shape: Shape, traits: Collection[str], inward: np.ndarray) -> Arrays:
    """Random matrices that take `inward` to the centre of each cone."""
    matrices = {}
    for name, (cone, count) in shape.groups.items():
        if name in BOUNDS:
            matrices[name] = np.tile(BOUNDS[name] * np.identity(shape.n)[:, None], (shape.blocks, 1, 1, 1))
            continue
        size = shape.blocks, count, cone.size, shape.n
        pattern = np.ones(size)
        if "sparse" in traits:
            pattern = rng.permuted(pattern * (np.arange(shape.n) < 3), axis=-1)
        G = pattern * rng.standard_normal(size) / np.sqrt(pattern.sum(axis=-1, keepdims=True))
        along = pattern * inward[:, None, None]
        miss = geometry.centre(cone) * rng.uniform(0.3, 1, (*size[:2], 1)) - np.sum(G * along, axis=-1)
        G += miss[..., None] * along / np.sum(along**2, axis=-1, keepdims=True)
        matrices[name] = geometry.symmetriser(cone.order) @ G if cone.kind == "semidefinite" else G
    return matrices


def _fix_arguments(rng: Rng, shape: Shape, matrices: Arrays, faces: dict[Place, Face], inward: np.ndarray) -> None:
    """Make one positive argument of some cones a constant, as the radius of a ball is.

    `inward` then moves s to the centre less a multiple of s, which still leads into the interior.
    """
    for (name, i, j), face in faces.items():
        entry = int(shape.groups[name].cone.kind == "exponential")
        if name not in PLAIN and face.s[entry] > 0.2 and rng.random() < 0.7:
            G = matrices[name][i, j]
            G -= np.outer(face.s / face.s[entry], inward[i]) * (G[entry] @ inward[i]) / (inward[i] @ inward[i])
            G[entry] = 0


def _objective(rng: Rng, shape: Shape, traits: Collection[str], ignored: np.ndarray | None) -> Program:
    """All of the objective but q. It has no curvature along `ignored`."""
    N, n = shape.blocks, shape.n
    curved = shape.objective != "linear" and "linear objective" not in traits
    singular = "singular objective" in traits
    factor = curved * rng.standard_normal((N, n // 2 if singular else 2 * n, n)) / np.sqrt(n)
    if singular and rng.random() < 0.5:
        factor *= rng.random((N, 1, n)) < np.where(shape.mask, 0.3, 0.8)
    B = rng.standard_normal((N, SMOOTH_TERMS, n)) / np.sqrt(n)
    if ignored is not None:
        unit = ignored / np.linalg.norm(ignored, axis=1, keepdims=True)
        across = np.identity(n) - unit[:, :, None] * unit[:, None]
        factor = factor @ across
        B = B @ across
    smooth = curved and shape.objective == "smooth" and rng.random() < 0.7
    weights = smooth * rng.uniform(0.3, 2, (N, SMOOTH_TERMS))
    return Program(factor.mT @ factor, np.zeros((N, n)), smooth * B, rng.uniform(-1, 1, weights.shape), weights, {}, {})


def _values(matrices: Arrays, x: np.ndarray) -> Arrays:
    """Each group's matrices times x, with the terms of a coupling row summed."""
    terms = {name: np.einsum("Ncsn,Nn->Ncs", G, x) for name, G in matrices.items()}
    return {name: value.sum(axis=0, keepdims=True) if name in COUPLING else value for name, value in terms.items()}


def _forces(matrices: Arrays, y: Arrays) -> np.ndarray:
    """Each block's sum of G'y."""
    return sum((G * y[name][..., None]).sum(axis=(1, 2)) for name, G in matrices.items())


def _exchange(rng: Rng, shape: Shape) -> np.ndarray:
    """Forces on the shared entries that cancel over the blocks."""
    forces = shape.mask * rng.standard_normal((shape.blocks, shape.n))
    return forces - forces.mean(axis=0)


def _contradict(rng: Rng, shape: Shape, matrices: Arrays, offsets: Arrays) -> None:
    """Change one constraint of some blocks, so that a y in the dual cones has G'y = 0 and h.y < 0."""
    across_blocks = rng.random() < 0.5
    involved = np.full(shape.blocks, across_blocks)
    involved[rng.integers(shape.blocks)] = True
    carrier = rng.choice([name for name in shape.groups if name not in PLAIN] or ["rows"])
    y = {name: np.zeros_like(offset) for name, offset in offsets.items()}
    for name, i, j in _places(shape):
        cone = shape.groups[name].cone
        possible = across_blocks if name in COUPLING else involved[i] and np.isfinite(offsets[name][i, j]).all()
        if possible and ((name, j) == (carrier, 0) or rng.random() < 0.5):
            y[name][i, j] = geometry.draw(rng, cone, rng.choice(ACTIVE[cone.kind])).y
    lever = y[carrier][involved, 0]
    lever /= np.sum(lever**2, axis=1, keepdims=True)
    excess = _forces(matrices, y) + across_blocks * _exchange(rng, shape)
    matrices[carrier][involved, 0] -= lever[:, :, None] * excess[involved, None]
    # A coefficient of 1e-17 where zero is meant would let a variable of 1e17 meet the constraint.
    matrices[carrier][np.abs(matrices[carrier]) < 1e-14] = 0
    gap = sum(np.vdot(y[name], np.where(y[name] == 0, 0, offsets[name])) for name in y)
    offsets[carrier][involved, 0] -= lever * (gap + rng.uniform(0.3, 2) * involved.sum()) / involved.sum()


def _tie_bounds(shape: Shape, planted: Planted) -> None:
    """Give every block the tightest bounds on the shared entries, and an even part of their multipliers and slopes."""
    for name in BOUNDS:
        offsets = planted.program.offsets[name]
        offsets[:, shape.mask] = offsets[:, shape.mask].min(axis=0)
        if planted.answer and planted.answer.gradients:
            for values in planted.answer.multipliers[name], planted.answer.gradients.offsets[name]:
                values[:, shape.mask] = values[:, shape.mask].mean(axis=0)


def _draw(rng: Rng, shape: Shape, kind: str, traits: Collection[str], activity: float, boxed: bool) -> Planted:
    size = shape.columns.max() + 1
    x = rng.standard_normal(size)[shape.columns]
    w = rng.standard_normal(x.shape)
    inward = (rng.choice([-1, 1], size) * rng.uniform(0.3, 1, size))[shape.columns]
    faces = _faces(rng, shape, traits, inward, activity)
    matrices = _matrices(rng, shape, traits, inward)
    if "constant arguments" in traits and kind != "unbounded":
        _fix_arguments(rng, shape, matrices, faces, inward)
    s = gathered(shape, {place: face.s for place, face in faces.items()})
    y = gathered(shape, {place: face.y for place, face in faces.items()})
    offsets = {name: s[name] - value for name, value in _values(matrices, x).items()}
    for name in (name for name in BOUNDS if name in offsets):
        absent = (s[name][..., 0] > 0) & (rng.random(x.shape) < 0.6) & (not boxed)
        in_the_way = (kind == "unbounded") & (BOUNDS[name] * inward < 0)
        offsets[name][absent | in_the_way] = np.inf
    if kind == "infeasible":
        _contradict(rng, shape, matrices, offsets)

    # With this q the dual is feasible, so that an infeasible problem has no ray as well.
    program = _objective(rng, shape, traits, ignored=inward if kind == "unbounded" else None)
    q = _forces(matrices, y) - answers.expand(program, x).gradient + _exchange(rng, shape)
    if kind == "unbounded":
        q -= inward * (np.vdot(q, inward) + rng.uniform(0.3, 2) * shape.blocks) / np.vdot(inward, inward)
    program = program._replace(q=q, matrices=matrices, offsets=offsets)
    kinked = any(face.name not in ("inside", *ACTIVE[shape.groups[p[0]].cone.kind]) for p, face in faces.items())
    answer = answers.answer(shape, program, x, faces, w, kinked) if kind == "solvable" else None
    return Planted(program, faces, w, answer)


def plant(rng: Rng, shape: Shape, kind: str, traits: Collection[str]) -> Planted:
    """Where x is not unique, a box keeps the solutions bounded. Otherwise rounding could make the problem unbounded."""
    activity = rng.uniform(0.15, 0.7)
    attempt = 0
    while True:
        boxed = "lower" in shape.groups and ("many solutions" in traits or attempt >= PATIENCE)
        planted = _draw(rng, shape, kind, traits, activity, boxed)
        if boxed or planted.answer is None or planted.answer.x is not None:
            break
        activity = (1 + 3 * activity) / 4
        attempt += 1
    if "tied bounds" in traits:
        _tie_bounds(shape, planted)
    return planted
