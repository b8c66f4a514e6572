"""Where a block has its new variables and their rows.

Its variables are x, then the new ones that are in no cluster, and then the clusters. Its inequalities are first those
that the factors keep as rows, with the long ones last among them, then the other plain ones, and then the cones:
the user's, and the new ones by size.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from .._cones.second_order import SecondOrderGeometry
from .._problem.arrangement import Run
from .._problem.cones import is_cone
from .._problem.graph import Rows
from .._problem.structure import dependence
from .._problem.traced import TracedProgram
from .._schur.convex_factor import should_fold
from .._schur.epigraphs import Clusters
from .clustering import clustered
from .corners import Corner
from .function import LiftedFunction
from .pattern import patterns

Functions = tuple[LiftedFunction | None, ...]
Programs = tuple[TracedProgram | None, ...]


@dataclass(frozen=True, eq=False)
class LiftingPlan:
    """In their natural order, new variables and rows go by function and by corner, and the user's rows come first.

    Attributes:
        functions: `objective`, `ineq` and `coupling_ineq`, or None for one that stays as it is.
        added: the number of new variables, with padding, and `places` where each is among them.
        order: the natural number of each inequality row.
        owners: for each inequality row the place of the variable that it bounds, or -1 for the user's.
        own_rows: for each new variable, the number of those rows that it enters.
        runs: the new cones.
        quadratic: whether the lifted problem is, and `separable` whether its Hessian is diagonal.
    """

    functions: Functions
    added: int
    places: np.ndarray
    order: np.ndarray
    owners: np.ndarray
    own_rows: np.ndarray
    runs: tuple[Run, ...]
    clusters: Clusters | None
    quadratic: bool
    separable: bool


class _Rows(NamedTuple):
    """A block's inequality rows in their natural order.

    Attributes:
        pattern: the new variables in each.
        head: the number of the first row of its cone, or else its own.
        owner: the variable that it bounds, or -1 if it is the user's.
        cone: the size of its cone, or zero. The user's cones have no new variables, and are all given the size one.
    """

    pattern: sp.csr_array
    head: np.ndarray
    owner: np.ndarray
    cone: np.ndarray


@lru_cache(maxsize=256)
def plan(
    programs: Programs, equalities: Programs, variables: int, sizes: tuple[int, int, int], dtype: Any
) -> LiftingPlan | None:
    """For a family with these functions, leaves of x and `sizes`. None if it has nothing to lift."""
    functions = tuple(None if program is None else LiftedFunction.of(program, variables) for program in programs)
    if not any(functions):
        return None
    own, eq, ineq = sizes
    pattern, head, owner, cone = _all_rows(functions, programs[1], ineq)
    number = np.arange(len(head))
    by_constraint = sp.csr_array((np.ones(len(head), bool), (head, number)), (len(head), len(head))) @ pattern
    clustering = clustered(by_constraint, cone > 0, own)
    cluster, is_long = clustering.of_constraint[head], clustering.is_long[head]

    apart = (cluster < 0) & ~is_long & (cone == 0)
    kept = apart & (not should_fold(own + clustering.dense, int(apart.sum()), conic=False))
    order = np.lexsort([cone, ~is_long, ~kept])
    clusters, first = None, int(np.count_nonzero(kept | is_long))
    if clustering.count:
        of_row = Rows(np.maximum(cluster[order[first:]], 0))
        clusters = Clusters(clustering.count, clustering.width, eq + first, int(is_long.sum()), of_row)

    cone_sizes, counts = np.unique(cone[(cone > 1) & (head == number)], return_counts=True)
    runs = (Run(SecondOrderGeometry(size - 1), count) for size, count in np.stack([cone_sizes, counts], 1).tolist())
    places, added = clustering.places(), clustering.dense + clustering.count * clustering.width
    owners = np.append(places, -1)[owner]
    own_rows = np.bincount(owners[(owner >= 0) & (head == number)], minlength=added)  # A cone has t in its head alone.
    flags = _flags(functions, programs, equalities, variables, dtype)
    return LiftingPlan(functions, added, places, order, owners[order], own_rows, tuple(runs), clusters, *flags)


def _all_rows(functions: Functions, ineq: TracedProgram | None, count: int) -> _Rows:
    """The user's `ineq` has this `count` of them."""
    *firsts, width = np.cumsum([0, *(function.size if function else 0 for function in functions)])
    parts = [_given_rows(functions[1], ineq, count, firsts[1], width)]
    for function, first in zip(functions, firsts, strict=True):
        corners = list(function.corners.values()) if function else []
        branches = patterns(function, [corner.branches for corner in corners], first, width) if function else []
        for corner, inner in zip(corners, branches, strict=True):
            parts.append(_rows_of_corner(corner, inner, first, sum(len(part.head) for part in parts)))
            first += corner.size
    pattern, *vectors = zip(*parts, strict=True)
    return _Rows(sp.vstack(pattern, "csr"), *map(np.concatenate, vectors))


def _given_rows(
    function: LiftedFunction | None, ineq: TracedProgram | None, count: int, first: int, width: int
) -> _Rows:
    def plain(outputs: list[Any]) -> list[Any]:
        return [one for one in jax.tree.leaves(ineq and ineq.output.unflatten(outputs), is_cone) if not is_cone(one)]

    parts = patterns(function, plain(function.expression.outputs), first, width) if function else []
    parts.append(sp.csr_array((count - sum(part.shape[0] for part in parts), width), dtype=bool))
    in_cones = np.arange(count) >= sum(aval.size for aval in plain(ineq.jaxpr.out_avals if ineq else []))
    return _Rows(sp.vstack(parts, "csr"), np.arange(count), np.full(count, -1), in_cones.astype(int))


def _rows_of_corner(corner: Corner, branches: sp.csr_array, first: int, start: int) -> _Rows:
    """In the order of `Corner.rows`, with its variables numbered from `first` and its rows from `start`."""
    row = np.arange(corner.height * corner.size)
    if corner.is_norm:  # A cone's rows count together, so its first may as well repeat the pattern of its second.
        entry, place = np.divmod(row, corner.height)
        branch, head, cone = np.maximum(place - 1, 0), row - place, corner.height
    else:
        (branch, entry), head, cone = np.divmod(row, corner.size), row, 0
    own = sp.csr_array((np.ones(len(row), bool), (row, first + entry)), (len(row), branches.shape[1]))
    return _Rows(own + branches[branch * corner.size + entry], start + head, first + entry, np.full(len(row), cone))


def _flags(
    functions: Functions, programs: Programs, equalities: Programs, variables: int, dtype: Any
) -> tuple[bool, bool]:
    """Whether the lifted problem is quadratic, and whether it is separable."""
    found = []  # The objective comes first.
    for function, program in zip((*functions, None, None), (*programs, *equalities), strict=True):
        if function is not None:
            found += [dependence([part], variables + 1) for part in function.traced(dtype)]
        elif program is not None:
            found.append(dependence([program], variables))
    quadratic = found[0].degree <= 2 and all(rows.degree <= 1 for rows in found[1:])
    return quadratic, all(part.separable for part in found)
