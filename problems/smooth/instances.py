"""Random smooth convex problems with known answers, disguised by far starts, slack constraints and other units.

A seed fixes the shape, the kind, the numbers and the traits. The precision only limits how far the disguises go.
"""

from typing import NamedTuple

import numpy as np

from problems.smooth import planting, programs
from problems.smooth.planting import Planted, Recipe
from problems.smooth.programs import OBJECTIVE, Program, Shape, Units
from problems.smooth.terms import HALF_LINE, WHOLE_LINE
from problems.soaking import Label

SHAPES = {
    "free": Shape(count=1, n=4, bounded=False),
    "single": Shape(count=1, n=4, eq=2, ineq=3),
    "dense": Shape(count=3, n=4, eq=2, ineq=2, coupling_eq=2, coupling_ineq=2),
    "scalar": Shape(count=8, n=1, coupling_eq=2, coupling_ineq=3),
}
KINDS = {
    "solvable": planting.solvable,
    "infeasible": planting.infeasible,
    "unbounded": planting.unbounded,
}
# Each trait, with the chance that a problem has it if its shape allows.
TRAITS = {
    "far start": 0.4,
    "slack bounds": 0.35,
    "slack rows": 0.35,
    "repeated row": 0.2,
    "units of x": 0.3,
    "units of rows": 0.3,
    "units of objective": 0.3,
}
DECADES_OF_UNITS = 3
DECADES_OF_START = 6


class Reach(NamedTuple):
    """How far a disguise may go, so that the functions and two derivatives stay finite in any of the units."""

    decades_of_slack: tuple[int, ...]
    largest_exponent: float


REACH = {
    "float64": Reach(decades_of_slack=(30, 300), largest_exponent=680.0),
    "float32": Reach(decades_of_slack=(12, 30), largest_exponent=60.0),
}


class Instance(NamedTuple):
    """`program` is `planted.program` in disguise. `repeated` is a sort of row, or None."""

    label: Label
    planted: Planted
    program: Program
    units: Units
    repeated: str | None

    @property
    def inputs(self) -> tuple[Program, np.ndarray]:
        return self.program, self.planted.w * self.units.x


def _pick(rng: np.random.Generator, options):
    return list(options)[rng.integers(len(options))]


def random_recipe(rng: np.random.Generator, shape: Shape) -> Recipe:
    terms = [_pick(rng, WHOLE_LINE) for _ in range(rng.integers(1, 4))]
    if shape.bounded and rng.random() < 0.4:
        terms.append(_pick(rng, HALF_LINE))
    return Recipe(
        terms=tuple(dict.fromkeys(terms)),
        mixtures=rng.random() < 0.5,
        log_sum_exp=rng.random() < 0.25,
        nonlinear_rows=bool(shape.sorts) and rng.random() < 0.6,
    )


def random_units(rng: np.random.Generator, shape: Shape, traits: tuple[str, ...]) -> Units:
    x = rng.uniform(-1, 1, (shape.count, shape.n)) * ("units of x" in traits)
    rows = shape.share(rng.uniform(-1, 1, (shape.count, shape.height))) * ("units of rows" in traits)
    rows[:, OBJECTIVE] = rng.uniform(-1, 1) * ("units of objective" in traits)
    return Units(x=10 ** (DECADES_OF_UNITS * x), rows=10 ** (DECADES_OF_UNITS * rows))


def _huge(rng: np.random.Generator, size: tuple[int, ...], reach: Reach) -> np.ndarray:
    """Numbers from 100 up: either all the same, as when one stands for infinity, or of all sizes."""
    decades = rng.uniform(2, _pick(rng, reach.decades_of_slack), size)
    return 10 ** (np.full(size, decades.flat[0]) if rng.random() < 0.5 else decades)


def _start(rng: np.random.Generator, program: Program, far: bool) -> np.ndarray:
    """Zero, or a random point that is positive in the variables with a limited domain. It need not be feasible."""
    direction = rng.uniform(-1, 1, program.start.shape)
    direction = np.where((program.lower == 0).any(axis=0), np.abs(direction), direction)
    return direction * (10 ** rng.uniform(1, DECADES_OF_START) if far else rng.integers(2))


def _traits(rng: np.random.Generator, shape: Shape) -> tuple[str, ...]:
    rows = bool(shape.sorts)
    possible = {"slack bounds": shape.bounded, "slack rows": rows, "repeated row": rows, "units of rows": rows}
    return tuple(name for name, chance in TRAITS.items() if rng.random() < chance and possible.get(name, True))


def instance(seed: int, dtype: str) -> Instance:
    """Consecutive seeds take the shapes in turn. About one problem in ten has no solution."""
    rng = np.random.default_rng(seed)
    name = list(SHAPES)[seed % len(SHAPES)]
    shape, reach = SHAPES[name], REACH[dtype]
    kind = "solvable"
    if rng.random() < 0.1:
        kind = "infeasible" if shape.sorts and rng.random() < 0.6 else "unbounded"
    recipe, traits = random_recipe(rng, shape), _traits(rng, shape)
    repeated = _pick(rng, shape.sorts) if "repeated row" in traits else None
    planted = KINDS[kind](rng, shape, recipe, spare=[repeated] if repeated else [])

    program = planted.program
    if "slack bounds" in traits:
        where = rng.random((2, shape.count, shape.n)) < 0.7
        where[1, 0, 0] &= kind != "unbounded"  # That bound would end the ray.
        program = programs.with_far_bounds(program, where, _huge(rng, where.shape, reach))
    if "slack rows" in traits:
        program = program._replace(rhs=program.rhs + planted.slack * shape.share(_huge(rng, program.rhs.shape, reach)))
    if repeated:
        program = programs.with_repeated_row(shape, program, repeated)
    program = programs.with_start(program, _start(rng, program, "far start" in traits), reach.largest_exponent)
    units = random_units(rng, shape, traits)
    program = programs.in_units(program, units)
    features = [field.replace("_", " ") for field, value in recipe._asdict().items() if value is True]
    return Instance(Label(seed, name, kind, (*recipe.terms, *features, *traits)), planted, program, units, repeated)
