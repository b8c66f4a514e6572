"""The instances of the conic soak: planted problems with huge slacks, in awkward units."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from problems.conic import geometry, planting
from problems.conic.answers import Gradients
from problems.conic.planting import Arrays, Planted, Rng
from problems.conic.programs import BOUNDS, PLAIN, SHAPES, Program, Shape
from problems.soaking import Label

KINDS = {"solvable": 0.88, "infeasible": 0.06, "unbounded": 0.06}
DISGUISES = {
    "scaled variables": 0.25,
    "scaled objective": 0.25,
    "scaled constraints": 0.25,
    "automorphisms": 0.25,
    "huge slacks": 0.2,
    "skew parts": 0.3,  # of the semidefinite matrices, which must be ignored
}
TRAITS = planting.TRAITS | DISGUISES

# How far each disguise goes, as powers of ten, in either direction.
DECADES = {"scaled variables": 3, "scaled objective": 4, "scaled constraints": 3, "automorphisms": 2}
DECADES_OF_BOOST = 1  # A boost mixes entries, so the rounding of the data grows with its square.
DECADES_OF_SLACK = 3, 15


class Units(NamedTuple):
    """didiff gets the variables x / `x`, the objective times `objective`, and the constraints `maps` @ s."""

    x: np.ndarray
    objective: float
    maps: Arrays

    def slopes(self, given: Arrays) -> Arrays:
        """Slopes in the offsets that didiff got, as slopes in the planted ones."""
        return {name: np.einsum("Ncts,Nct->Ncs", self.maps[name], value) for name, value in given.items()}

    def multipliers(self, given: Arrays) -> Arrays:
        return {name: value / self.objective for name, value in self.slopes(given).items()}

    def gradients(self, given: Gradients) -> Gradients:
        return Gradients(self.objective * self.x * given.q, self.slopes(given.offsets))


class Instance(NamedTuple):
    """`planted` is in natural units, and `program` is what didiff gets."""

    label: Label
    planted: Planted
    units: Units
    program: Program

    @property
    def shape(self) -> Shape:
        return SHAPES[self.label.shape]

    @property
    def inputs(self) -> tuple[Program, np.ndarray]:
        return self.program, self.planted.w * self.units.x


def _traits(rng: Rng, shape: Shape) -> tuple[str, ...]:
    drawn = {trait for trait, chance in TRAITS.items() if rng.random() < chance}
    kinds = {group.cone.kind for name, group in shape.groups.items() if name not in PLAIN}
    possible = {
        "linear objective": shape.objective != "linear",
        "singular objective": shape.objective != "linear" and "linear objective" not in drawn,
        "constant arguments": kinds,
        "automorphisms": kinds,
        "skew parts": "semidefinite" in kinds,
        "many solutions": "lower" in shape.groups,
        "tied bounds": shape.shared,
    }
    return tuple(trait for trait in TRAITS if trait in drawn and possible.get(trait, True))


def _loosen(rng: Rng, shape: Shape, planted: Planted) -> None:
    """Move some inactive constraints far away, and put huge numbers in place of infinite bounds."""
    for (name, i, j), face in planted.faces.items():
        offset = planted.program.offsets[name][i, j]
        tied = name in BOUNDS and shape.mask[j]
        if np.isinf(offset).all():
            offset[:] = rng.choice([1e9, 1e20, np.inf])
        elif face.name == "inside" and not tied and rng.random() < 0.5:
            offset += 10 ** rng.uniform(*DECADES_OF_SLACK) * geometry.centre(shape.groups[name].cone)


def _units(rng: Rng, shape: Shape, traits: Collection[str]) -> Units:
    def factors(trait: str, size: int | tuple[int, ...]) -> np.ndarray:
        """Half the time all are the same, which no equilibration can see."""
        decades = (trait in traits) * DECADES[trait] * rng.uniform(-1, 1, size)
        return 10 ** (np.full(size, decades.flat[0]) if rng.random() < 0.5 else decades)

    x = factors("scaled variables", shape.columns.max() + 1)[shape.columns]
    maps = {}
    for name, (cone, count) in shape.groups.items():
        size = shape.owners(name), count
        decades = DECADES_OF_BOOST if cone.kind == "second_order" else DECADES["automorphisms"]
        turns = [geometry.automorphism(rng, cone, decades * ("automorphisms" in traits)) for _ in np.ndindex(size)]
        scales = 1 / x if name in BOUNDS else factors("scaled constraints", size)
        maps[name] = scales[..., None, None] * np.reshape(turns, (*size, cone.size, cone.size))
    return Units(x, factors("scaled objective", 1).item(), maps)


def _in_units(program: Program, units: Units) -> Program:
    x = units.x
    return Program(
        P=units.objective * x[:, :, None] * program.P * x[:, None],
        q=units.objective * x * program.q,
        B=program.B * x[:, None],
        c=program.c,
        weights=units.objective * program.weights,
        matrices={name: units.maps[name] @ G * x[:, None, None] for name, G in program.matrices.items()},
        offsets={name: (units.maps[name] @ h[..., None])[..., 0] for name, h in program.offsets.items()},
    )


def _add_skew_parts(rng: Rng, shape: Shape, program: Program) -> None:
    for name, (cone, _) in shape.groups.items():
        if cone.kind == "semidefinite":
            skew = np.identity(cone.size) - geometry.symmetriser(cone.order)
            G = program.matrices[name]
            G += skew @ (G * rng.standard_normal(G.shape))


def instance(seed: int) -> Instance:
    rng = np.random.default_rng([13, seed])
    title = list(SHAPES)[seed % len(SHAPES)]
    shape = SHAPES[title]
    kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
    traits = _traits(rng, shape)
    planted = planting.plant(rng, shape, kind, traits)
    if kind != "solvable" or planted.answer.x is None:  # A slack constraint may be what decides these.
        traits = tuple(trait for trait in traits if trait != "huge slacks")
    if "huge slacks" in traits:
        _loosen(rng, shape, planted)
    units = _units(rng, shape, traits)
    program = _in_units(planted.program, units)
    if "skew parts" in traits:
        _add_skew_parts(rng, shape, program)
    faces = {face.name for (name, _, _), face in planted.faces.items() if name not in PLAIN} - {"inside"}
    label = Label(seed, title, kind, (*traits, *(sorted(faces) if kind == "solvable" else ())))
    return Instance(label, planted, units, program)
