"""Choose the cheapest way to lay a program out in families of blocks."""

from dataclasses import dataclass

import numpy as np

from ._candidates import candidates
from ._cost import BlockCost, Estimate, band_width, coupling_cost
from ._partition import Partition, partition
from ._pattern import Pattern
from ._program import ConeProgram
from ._splitting import split_long_cones

LARGEST_ORDER = 5000  # of a dense matrix. One step then takes seconds.
MOST_ENTRIES = 2**28  # in all matrices together: 2 GiB in float64, of which the solver keeps several copies.
MOST_SHAPES = 24  # Merging looks at all pairs of shapes, so more than this many are first binned by their cost.


@dataclass(frozen=True)
class BlockLayout:
    """A partition of the pattern's program, the family of each block, and the width of the band if there is one."""

    pattern: Pattern
    partition: Partition
    family: np.ndarray
    band: int | None
    cost: Estimate

    @property
    def fits(self) -> bool:
        return bool(self.cost.order <= LARGEST_ORDER and self.cost.entries <= MOST_ENTRIES)


def find_layout(program: ConeProgram) -> BlockLayout:
    """The layout with the least estimated time among those that fit."""
    best, whole = None, None
    for form in filter(None, (program, split_long_cones(program))):
        pattern = Pattern(form)
        for candidate in candidates(pattern):
            layout = _layout(pattern, partition(pattern, candidate), np.inf if best is None else float(best.cost.time))
            whole = whole or layout
            if layout is not None and layout.fits and (best is None or layout.cost.time < best.cost.time):
                best = layout
    if best is None:
        assert whole is not None
        raise ValueError(
            f"The model is too large for one dense block, and no blocks, chain or shared variables were found that "
            f"make it small enough. It has {int(whole.cost.order):,} variables and rows to factor, and "
            f"{8 * whole.cost.entries / 2**30:.2g} GiB of dense matrices. The limits are {LARGEST_ORDER:,}, for a "
            f"block or for the coupling rows, and {8 * MOST_ENTRIES // 2**30} GiB. Use a sparse solver such as "
            "Clarabel, through cvxpylayers if you need gradients, or give the blocks yourself to `ConvexBlocks`."
        )
    return best


def _layout(pattern: Pattern, blocks: Partition, to_beat: float) -> BlockLayout | None:
    """None if the blocks alone, before any padding, take longer than `to_beat`."""
    cost = BlockCost(pattern.sorts, blocks.shared, blocks.incidence.shape[0])
    times = cost(blocks.shapes).time
    if times.sum() >= to_beat:
        return None
    family, shapes = _families(blocks.shapes, times, cost)
    counts = np.bincount(family)
    each = cost(shapes)
    band = band_width(blocks.incidence)
    coupling = coupling_cost(blocks.incidence.shape[0], band, blocks.shared)
    total = Estimate(
        time=cost.of_family(shapes, counts).sum() + coupling.time,
        entries=counts @ each.entries + coupling.entries,
        order=np.maximum(each.order.max(), coupling.order),
    )
    return BlockLayout(pattern, blocks, family, band, total)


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
        gain = np.triu(apart[:, None] + apart[None] - together, 1)
        kept, gone = np.unravel_index(gain.argmax(), gain.shape)
        if gain[kept, gone] <= 0:
            break
        padded[kept] = np.maximum(padded[kept], padded[gone])
        counts[kept] += counts[gone]
        padded, counts = np.delete(padded, gone, 0), np.delete(counts, gone)
        merged_into = np.where(merged_into == gone, kept, merged_into - (merged_into > gone))
    order = np.argsort(-counts, kind="stable")
    return np.argsort(order)[merged_into[family]], padded[order]
