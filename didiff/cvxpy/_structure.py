"""Say what was found."""

import math
from dataclasses import dataclass

from ._cost import Coupling
from ._plan import Block, Elementwise, Family, Plan, RowGroup
from ._program import Kind

_NOUNS = {
    Kind.EQUALITY: "equality",
    Kind.INEQUALITY: "inequality",
    Kind.SECOND_ORDER: "second-order cone",
    Kind.ROTATED: "rotated cone",
    Kind.SEMIDEFINITE: "semidefinite cone",
    Kind.EXPONENTIAL: "exponential cone",
    Kind.POWER: "power cone",
    Kind.SQUARE: "square",
    Kind.LOG: "logarithm",
    Kind.ENTROPY: "entropy",
    Kind.EXP: "exponential",
    Kind.LOGISTIC: "logistic term",
    Kind.INVERSE: "inverse",
}


@dataclass(frozen=True, repr=False)
class Structure:
    """The blocks that a model is solved in. Print it.

    Attributes:
        blocks: the number of blocks in each family.
        coupling_rows: the number of equalities and inequalities that tie them.
        shared: the number of variables that all blocks, or all samples in one block, share.
        chain: whether the coupling rows can be ordered into a narrow band.
    """

    blocks: tuple[int, ...]
    coupling_rows: int
    shared: int
    chain: bool
    _text: str

    def __repr__(self) -> str:
        return self._text


def describe(plan: Plan, solved: Coupling) -> Structure:
    """The structure of a plan, whose coupling system is `solved` in this way."""
    eq, ineq = (0 if side is None else len(side.constant) for side in (plan.eq_rhs, plan.ineq_rhs))
    shared = plan.families[0].shared
    kinds = [_counted(count, _NOUNS[kind]) for count, kind in ((eq, Kind.EQUALITY), (ineq, Kind.INEQUALITY)) if count]
    coupling = _counted(eq + ineq, "coupling row") + (f": {' and '.join(kinds)}" if kinds else "")
    chain = "" if solved.band is None else f", in a chain of width {solved.band}"
    chain += "" if solved.front is None else f", sparse, in fronts of up to {solved.front:,}"
    blocks = tuple(len(family.data.linear.constant) for family in plan.families)
    sharing = _counted(shared, "shared variable")
    if blocks == (1,) and (samples := _samples(plan.families[0].data)):
        shared = plan.families[0].data.linear.constant.size
        sharing = f"{_counted(shared, 'shared variable')}, in {samples:,} samples that the one block sums"
    lines = [*map(_family, plan.families), coupling + chain, sharing]
    return Structure(blocks, eq + ineq, shared, solved.band is not None, "\n".join(lines))


def _samples(data: Block) -> int:
    """The number of terms, if the block is only a sum of more terms than variables.

    Those are blocks with no variables of their own, which share all there are. It is cheapest to sum them at once.
    """
    terms = sum(rows.offset.constant.size for rows in data.terms if isinstance(rows, RowGroup))
    return terms if data.eq is None and not data.ineq and terms > data.linear.constant.size else 0


def _family(family: Family) -> str:
    data = family.data
    count, size = data.linear.constant.shape
    parts = [_counted(size - family.shared, "variable")]
    parts += [_rows(rows) for rows in (data.eq, *data.ineq, *data.terms) if isinstance(rows, RowGroup)]
    parts += [f"{_NOUNS[term.kind]} terms" for term in data.terms if isinstance(term, Elementwise)]
    if data.lower is not None or data.upper is not None:
        parts.append("bounds")
    return f"{_counted(count, 'block')} of {', '.join(parts)}"


def _rows(rows: RowGroup) -> str:
    kind, size, alpha = rows.sort
    details = {
        Kind.SECOND_ORDER: f" of size {size}",
        Kind.ROTATED: f" of size {size}",
        Kind.SEMIDEFINITE: f" of order {math.isqrt(2 * size)}",
        Kind.POWER: f" with exponent {alpha:.3g}",
    }
    return _counted(rows.offset.constant.shape[1] // size, _NOUNS[kind]) + details.get(kind, "")


def _counted(count: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}" if count else f"no {plural}"
