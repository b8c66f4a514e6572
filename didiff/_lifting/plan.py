"""Where a block has its new variables and their rows.

Its variables are x, then the new ones that are in no cluster, and then the clusters. Its inequalities are first those
that the factors keep as rows, with the long ones last among them, then the other plain ones, and then the cones.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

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
from .function import LiftedFunction
from .pattern import patterns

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

    functions: tuple[LiftedFunction | None, ...]
    added: int
    places: np.ndarray
    order: np.ndarray
    owners: np.ndarray
    own_rows: np.ndarray
    runs: tuple[Run, ...]
    clusters: Clusters | None
    quadratic: bool
    separable: bool


@lru_cache(maxsize=256)
def plan(
    programs: Programs, equalities: Programs, variables: int, sizes: tuple[int, int, int], dtype: Any
) -> LiftingPlan | None:
    """For a family with these functions, leaves of x and `sizes`. None if it has nothing to lift."""
    functions = tuple(program and LiftedFunction.of(program, variables) for program in programs)
    if not any(functions):
        return None
    own, eq, ineq = sizes
    pattern, constraint, owner, cone_size = _rows(functions, programs[1], ineq)
    grouping = sp.csr_array((np.ones(len(constraint), bool), (constraint, np.arange(len(constraint)))), (len(owner),) * 2)
    curved = np.bincount(constraint, cone_size, len(owner)) > 0
    clustering = clustered(grouping @ pattern, curved, len(constraint), own)
    cluster, is_long = clustering.of_constraint[constraint], clustering.is_long[constraint]

    # The user's cones keep their order, and the new ones follow by size.
    apart = (cluster < 0) & ~is_long & (cone_size == 0)
    kept = apart & (not should_fold(own + clustering.dense, int(apart.sum()), conic=False))
    order = np.lexsort([np.where(owner < 0, cone_size > 0, cone_size), ~is_long, ~kept])
    sizes_of_cones, rows = np.unique(cone_size[(cone_size > 0) & (owner >= 0)], return_counts=True)
    runs = (Run(SecondOrderGeometry(int(k) - 1), int(m // k)) for k, m in zip(sizes_of_cones, rows, strict=True))

    clusters, first = None, int(np.count_nonzero(kept | is_long))
    if clustering.count:
        of_row = Rows(np.maximum(cluster[order[first:]], 0))
        clusters = Clusters(clustering.count, clustering.width, eq + first, int(is_long.sum()), of_row)
    places, added = clustering.places(), clustering.dense + clustering.count * clustering.width
    is_own = (owner >= 0) & (constraint == np.arange(len(owner)))  # Of a cone, only the first row has its t.
    return LiftingPlan(
        functions,
        added,
        places,
        order,
        np.append(places, -1)[owner[order]],
        np.bincount(places[owner[is_own]], minlength=added),
        tuple(runs),
        clusters,
        *_flags(functions, programs, equalities, variables, dtype),
    )


def _rows(
    functions: tuple[LiftedFunction | None, ...], ineq: TracedProgram | None, count: int
) -> tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray]:
    """Of each inequality row: its new variables, its first row, the variable that it bounds, and its cone's size.

    The user has `count` rows. Those in cones have no new variable, and are given the size one.
    """
    widths = [function.size if function else 0 for function in functions]
    width, firsts = sum(widths), np.cumsum([0, *widths])
    outputs = [] if ineq is None else functions[1].expression.outputs if functions[1] else ineq.jaxpr.out_avals
    plain = [] if ineq is None else [one for one in jax.tree.leaves(ineq.output.unflatten(outputs), is_cone) if not is_cone(one)]
    if functions[1]:
        parts = patterns(functions[1], plain, firsts[1], width)
    else:
        parts = [sp.csr_array((aval.size, width), dtype=bool) for aval in plain]
    in_cones = count - sum(part.shape[0] for part in parts)
    parts.append(sp.csr_array((in_cones, width), dtype=bool))
    constraint, owner, cone_size = [np.arange(count)], [np.full(count, -1)], [np.arange(count) >= count - in_cones]

    for function, first in zip(functions, firsts, strict=False):
        corners = list(function.corners.values()) if function else []
        branches = patterns(function, [corner.branches for corner in corners], first, width) if function else []
        for corner, inner in zip(corners, branches, strict=True):
            row, start = np.arange(corner.height * corner.size), sum(map(len, owner))
            entry, branch = np.divmod(row, corner.height) if corner.is_norm else np.divmod(row, corner.size)[::-1]
            own = sp.csr_array((np.ones(len(row), bool), (row, first + entry)), (len(row), width))
            parts.append(own + inner[np.maximum(branch - corner.is_norm, 0) * corner.size + entry])
            constraint.append(start + row - branch * corner.is_norm)
            owner.append(first + entry)
            cone_size.append(np.full(len(row), corner.height * corner.is_norm))
            first += corner.size
    return sp.vstack(parts, "csr"), *(np.concatenate(part).astype(int) for part in (constraint, owner, cone_size))


def _flags(
    functions: tuple[LiftedFunction | None, ...], programs: Programs, equalities: Programs, variables: int, dtype: Any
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
