"""Smooth convex programs as arrays, and changes to those arrays that leave the solution alone."""

from typing import NamedTuple

import numpy as np

import didiff as dd
from problems.smooth.terms import CODES, Functions, arguments, evaluate

ROW_SORTS = ("eq", "ineq", "coupling_eq", "coupling_ineq")
OBJECTIVE = 0  # the row that holds it


class Shape(NamedTuple):
    """The number of blocks, and what one block has of variables and of each sort of row."""

    count: int
    n: int
    eq: int = 0
    ineq: int = 0
    coupling_eq: int = 0
    coupling_ineq: int = 0
    bounded: bool = True

    @property
    def height(self) -> int:
        """A block's number of functions: its objective, and then its rows in the order of `ROW_SORTS`."""
        return 1 + self.eq + self.ineq + self.coupling_eq + self.coupling_ineq

    @property
    def sorts(self) -> list[str]:
        return [sort for sort in ROW_SORTS if getattr(self, sort)]

    def rows(self, sort: str) -> slice:
        start = 1 + sum(getattr(self, earlier) for earlier in ROW_SORTS[: ROW_SORTS.index(sort)])
        return slice(start, start + getattr(self, sort))

    def mask(self, *sorts: str) -> np.ndarray:
        """Which of a block's functions are rows of these sorts."""
        marked = np.zeros(self.height, bool)
        for sort in sorts:
            marked[self.rows(sort)] = True
        return marked

    def share(self, values: np.ndarray) -> np.ndarray:
        """Values of shape (blocks, height), with the first block's in every block on the coupling rows."""
        return np.where(self.mask("coupling_eq", "coupling_ineq"), values[0], values)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Values of shape (blocks, height), with their sum over the blocks on the coupling rows."""
        return np.where(self.mask("coupling_eq", "coupling_ineq"), values.sum(axis=0), values)


class Program(NamedTuple):
    """The right-hand side of a coupling row is the sum of the blocks' entries in `rhs`."""

    functions: Functions  # leading axes (blocks, height)
    rhs: np.ndarray  # (blocks, height)
    lower: np.ndarray  # (blocks, variables)
    upper: np.ndarray  # (blocks, variables)
    start: np.ndarray  # (variables,)


class Gradients(NamedTuple):
    """The slopes of w.x in the objective's linear term, the right-hand sides and the bounds."""

    linear: np.ndarray
    rhs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Units(NamedTuple):
    """The original x is `x` times the new one. Each new function is `rows` times the original."""

    x: np.ndarray  # (blocks, variables)
    rows: np.ndarray  # (blocks, height)


def problem(shape: Shape, program: Program) -> "dd.Problem":
    """The program as `ConvexBlocks`, with only those sorts of constraint that the shape has."""
    eq, ineq, coupling_eq, coupling_ineq = map(shape.rows, ROW_SORTS)
    functions = program.functions
    params = dict(
        objective=functions.rows(slice(OBJECTIVE, OBJECTIVE + 1)),
        A=functions.linear[:, eq],
        b=program.rhs[:, eq],
        g=functions.rows(ineq),
        h=program.rhs[:, ineq],
        H=functions.linear[:, coupling_eq],
        F=functions.rows(coupling_ineq),
        lower=program.lower,
        upper=program.upper,
    )
    available = dict(
        eq=lambda x, p: p["A"] @ x - p["b"],
        ineq=lambda x, p: evaluate(p["g"], x) - p["h"],
        coupling_eq=lambda x, p: p["H"] @ x,
        coupling_ineq=lambda x, p: evaluate(p["F"], x),
    )
    constraints = {sort: available[sort] for sort in shape.sorts}
    if shape.bounded:
        constraints |= dict(lower=lambda p: p["lower"], upper=lambda p: p["upper"])
    totals = program.rhs.sum(axis=0)
    return dd.Problem(
        dd.ConvexBlocks(lambda x, p: evaluate(p["objective"], x)[0], program.start, params, **constraints),
        eq_rhs=totals[coupling_eq] if shape.coupling_eq else None,
        ineq_rhs=totals[coupling_ineq] if shape.coupling_ineq else None,
    )


def with_far_bounds(program: Program, where: np.ndarray, distance: np.ndarray) -> Program:
    """Infinite bounds become finite. Both arguments have a leading axis of two, for the lower and the upper."""
    lower = np.where(where[0] & np.isinf(program.lower), -distance[0], program.lower)
    upper = np.where(where[1] & np.isinf(program.upper), distance[1], program.upper)
    return program._replace(lower=lower, upper=upper)


def with_repeated_row(shape: Shape, program: Program, sort: str) -> Program:
    """The last row of a sort, which should be a spare one, becomes a copy of the first."""
    rows = shape.rows(sort)
    source = np.arange(shape.height)
    source[rows.stop - 1] = rows.start
    return program._replace(functions=program.functions.rows(source), rhs=program.rhs[:, source])


def without_repeated_row(shape: Shape, gradients: Gradients, sort: str) -> Gradients:
    """A row and its copy can only move together, so only the sum of their slopes has a meaning."""
    rows = shape.rows(sort)
    rhs = gradients.rhs.copy()
    rhs[:, rows.start] += rhs[:, rows.stop - 1]
    rhs[:, rows.stop - 1] = 0
    return gradients._replace(rhs=rhs)


def with_start(program: Program, start: np.ndarray, largest_exponent: float) -> Program:
    """The start, halved until no exponential exceeds the limit at the nearest point within the bounds."""
    exponential = program.functions.code == CODES["exp"]
    while exponential.any() and start.any():
        u = arguments(program.functions, start.clip(program.lower, program.upper))
        if u[exponential].max() <= largest_exponent:
            break
        start = start / 2
    return program._replace(start=start)


def in_units(program: Program, units: Units) -> Program:
    """The same program in other units. Blocks share their start, so it is scaled to be no farther in any of them."""
    functions = program.functions
    columns, rows = units.x[:, None], units.rows[..., None]
    functions = functions._replace(
        weight=rows * functions.weight,
        slope=columns * functions.slope,
        mixture=columns[:, None] * functions.mixture,
        pooled=units.rows * functions.pooled,
        linear=rows * columns * functions.linear,
    )
    return Program(
        functions,
        rhs=units.rows * program.rhs,
        lower=program.lower / units.x,
        upper=program.upper / units.x,
        start=program.start / units.x.max(axis=0),
    )


def from_units(gradients: Gradients, units: Units) -> Gradients:
    """The slopes in the original data, from those in the data of `in_units`."""
    return Gradients(
        linear=units.rows[:, OBJECTIVE, None] * units.x * gradients.linear,
        rhs=units.rows * gradients.rhs,
        lower=gradients.lower / units.x,
        upper=gradients.upper / units.x,
    )
