"""Choose the cheapest way to lay a program out in families of blocks."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._schur.coupling.dissection import Tree, depth_for
from ._absolute import with_own_arguments
from ._candidates import Candidate, candidates
from ._cost import PER_UNKNOWN, BlockCost, Coupling, Estimate, coupling_of
from ._dominance import with_pairs_squared
from ._partition import Partition, partition
from ._patches import Map, overlapping_patches, patches
from ._pattern import Pattern
from ._program import ConeProgram
from ._splitting import split_long_cones

LARGEST_ORDER = 5000  # of a dense matrix. One step then takes seconds.
MOST_ENTRIES = 2**28  # in all matrices together: 2 GiB in float64, of which the solver keeps several copies.
SMALL_ORDER = 100  # If no matrix of a layout is larger, the costlier search for a sparse one is left out.
FEW_FAMILIES, SPARED = 3, 0.15  # Each further family takes seconds to compile, which is worth this share of a step.
MOST_SHAPES = 24  # Merging looks at all pairs of shapes, so more than this many are first binned by their cost.


@dataclass(frozen=True)
class BlockLayout:
    """A partition of the pattern's program, the family of each block, and how they are coupled."""

    pattern: Pattern
    partition: Partition
    family: np.ndarray
    coupling: Coupling
    cost: Estimate

    @property
    def fits(self) -> bool:
        return bool(self.cost.order <= LARGEST_ORDER and self.cost.entries <= MOST_ENTRIES)


def find_layout(program: ConeProgram) -> BlockLayout:
    """The layout with the least estimated time among those that fit."""
    patterns = [Pattern(form) for form in (program, split_long_cones(program)) if form is not None]
    places = Map(patterns[0])
    tried = _laid_out([(pattern, candidate, places) for pattern in patterns for candidate in candidates(pattern)], [])
    if _best(tried).cost.order > SMALL_ORDER:
        tried = _laid_out(_sparse_choices(patterns, places), tried)
    if (best := _best(tried)).fits:
        return best
    least = min((layout.cost for layout in tried), key=lambda cost: int(cost.entries))
    raise ValueError(
        f"The model is too large for one dense block, and no blocks, sparse coupling or shared variables were found "
        f"that make it small enough. At best it has {int(least.order):,} variables and rows to factor together, and "
        f"{8 * least.entries / 2**30:.2g} GiB of dense matrices. The limits are {LARGEST_ORDER:,}, for a "
        f"block or for the coupling rows, and {8 * MOST_ENTRIES // 2**30} GiB. Use a sparse solver such as "
        "Clarabel, through cvxpylayers if you need gradients, or give the blocks yourself to `ConvexBlocks`."
    )


def _sparse_choices(patterns: list[Pattern], places: Map) -> list[tuple[Pattern, Candidate, Map]]:
    """Patches, and the forms of the program that can be cut more finely."""
    plain, rewritten = patterns[0], []
    if (squared := with_pairs_squared(plain.program)) is not None:
        plain = Pattern(squared)
        rewritten, places = [plain], Map(plain)
    if (tied := with_own_arguments(plain.program)) is not None:
        rewritten = [Pattern(tied)]
    choices = [(pattern, candidate, places) for pattern in rewritten for candidate in candidates(pattern)]
    choices += [(pattern, one, places) for pattern in rewritten or patterns for one in patches(pattern, places)]
    return [*choices, *overlapping_patches(plain)]


def _best(layouts: list[BlockLayout]) -> BlockLayout:
    return min(layouts, key=lambda layout: (not layout.fits, float(layout.cost.time)))


def _laid_out(choices: list[tuple[Pattern, Candidate, Map]], earlier: list[BlockLayout]) -> list[BlockLayout]:
    """The earlier layouts, and those of the choices whose blocks and rows alone do not take longer than the best."""
    parts = [(pattern, partition(pattern, candidate), places) for pattern, candidate, places in choices]
    least = [
        _block_cost(pattern, blocks)(blocks.shapes).time.sum() + PER_UNKNOWN * blocks.incidence.shape[0]
        for pattern, blocks, _ in parts
    ]
    found, to_beat = {}, min((float(layout.cost.time) for layout in earlier if layout.fits), default=np.inf)
    for index in np.argsort(least, kind="stable"):
        if least[index] < to_beat:
            found[index] = layout = _layout(*parts[index])
            to_beat = min(to_beat, float(layout.cost.time)) if layout.fits else to_beat
    return [*earlier, *(found[index] for index in sorted(found))]


def _block_cost(pattern: Pattern, blocks: Partition) -> BlockCost:
    return BlockCost(pattern.sorts, blocks.shared, blocks.incidence.shape[0])


def _tree(pattern: Pattern, blocks: Partition, places: Map) -> Tree:
    """With each block where one of its variables is, or if it has none, one of its rows."""
    incidence, leaf = csr_array(blocks.incidence.T), np.zeros(len(blocks.shapes), int)
    leaf[blocks.row_block[blocks.lifted]] = places.of_groups(pattern)[pattern.group[blocks.lifted]]
    own = np.flatnonzero(blocks.column_block >= 0)
    leaf[blocks.column_block[own]] = places.of_variables(pattern)[own]
    depth = min(depth_for(incidence), places.depth)
    return Tree(incidence, leaf >> (places.depth - depth), depth)


def _layout(pattern: Pattern, blocks: Partition, places: Map) -> BlockLayout:
    cost = _block_cost(pattern, blocks)
    family, shapes = _families(blocks.shapes, cost(blocks.shapes).time, cost)
    counts = np.bincount(family)
    each, coupling = cost(shapes), coupling_of(blocks.incidence, blocks.shared, lambda: _tree(pattern, blocks, places))
    total = Estimate(
        time=cost.of_family(shapes, counts).sum() + coupling.cost.time,
        entries=counts @ each.entries + coupling.cost.entries,
        order=np.maximum(each.order.max(), coupling.cost.order),
    )
    return BlockLayout(pattern, blocks, family, coupling, total)


def _families(shapes: np.ndarray, times: np.ndarray, cost: BlockCost) -> tuple[np.ndarray, np.ndarray]:
    """Each block's family, and the families' shapes. They merge for as long as padding costs less than it saves."""
    # Equal shapes have equal keys. If others do too, they are merely padded to one shape.
    family = np.unique(shapes @ np.sqrt(np.pi + np.arange(shapes.shape[1])), return_inverse=True)[1]
    if family.max() >= MOST_SHAPES:
        edges = np.geomspace(times.min(), times.max(), MOST_SHAPES)
        family = np.unique(np.digitize(times, edges), return_inverse=True)[1]
    counts = np.bincount(family)
    padded = np.maximum.reduceat(shapes[np.argsort(family)], np.cumsum(counts) - counts)
    merged_into = np.arange(len(counts))
    while len(counts) > 1:
        apart = cost.of_family(padded, counts)
        together = cost.of_family(np.maximum(padded[:, None], padded[None]), counts[:, None] + counts[None])
        gain = np.where(np.tri(len(counts), dtype=bool), -np.inf, apart[:, None] + apart[None] - together)
        kept, gone = np.unravel_index(gain.argmax(), gain.shape)
        if gain[kept, gone] <= -SPARED * apart.sum() * (len(counts) > FEW_FAMILIES):
            break
        padded[kept] = np.maximum(padded[kept], padded[gone])
        counts[kept] += counts[gone]
        padded, counts = np.delete(padded, gone, 0), np.delete(counts, gone)
        merged_into = np.where(merged_into == gone, kept, merged_into - (merged_into > gone))
    order = np.argsort(-counts, kind="stable")
    return np.argsort(order)[merged_into[family]], padded[order]
