"""The rows of the linear system. They are the user's rows, except that each curved cone's are turned to its frame."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._cones.geometry import largest
from .._schur.derivatives import Derivatives
from .cones import Cones
from .curved import Curved
from .layout import Dual, Jacobian, Mask
from .scaling import Scales

LEAST_SHARE = 1e-2  # A turned row may be zero but for rounding, and then needs its regularisation all the same.


class Frames(NamedTuple):
    """Cones whose curved kinds have their frames. Without such kinds, each method returns what it is given."""

    cones: Cones

    def slacks(self, s: Dual) -> Dual:
        return self.cones.changed(Curved.turned_slack, s)

    def multipliers(self, y: Dual) -> Dual:
        return self.cones.changed(Curved.turned_multiplier, y)

    def restored_slacks(self, s: Dual) -> Dual:
        return self.cones.changed(Curved.restored_slack, s)

    def restored_multipliers(self, y: Dual) -> Dual:
        return self.cones.changed(Curved.restored_multiplier, y)

    def active(self, plain: Mask) -> Mask:
        return self.cones.overlaid(plain, Curved.held)

    def W(self, plain: Dual) -> Dual:
        return self.cones.overlaid(plain, Curved.W)

    def scales(self, plain: Scales) -> Scales:
        """A frame mixes a cone's rows, so there each is worth as much as the whole cone."""
        if not self.cones.curved:
            return plain
        c, y = plain.pair
        for cone in self.cones.curved:
            c, y = cone.group.put(c, cone.rows), cone.group.put(y, cone.worth / cone.rows)
        return plain._replace(c=c, y=y)

    def equilibrated(self, scales: Scales, turned: Jacobian) -> Scales:
        """With a cone's rows that hold with equality scaled by their own terms, beside those of its largest row.

        A hyperbolic rotation of the data stretches one of a cone's rays and shrinks the other. The frame finds those
        rays, and in the cone's common scale the short row would look dependent on any other.
        """
        if not self.cones.curved:
            return scales
        c, terms = scales.c, turned.layout.with_fusion.join(turned.map(jnp.abs).jvp(scales.x), scales.x, scales.x)
        for cone in self.cones.curved:
            sizes = cone.group.take(terms) / cone.rows
            share = jnp.fmax(sizes / largest(sizes), LEAST_SHARE)
            c = cone.group.put(c, cone.rows * jnp.where(cone.members & (cone.frame.W == 0), share, 1))
        return scales._replace(c=c)

    def without_free(self, y: Dual) -> Dual:
        """The multipliers with no part in the free rows."""

        def kept(cone: Curved, y: Array) -> Array:
            return cone.restored_multiplier(jnp.where(cone.held(), cone.turned_multiplier(y), 0))

        return self.cones.changed(kept, y)

    def jacobian(self, jacobian: Jacobian) -> Jacobian:
        if not self.cones.curved:
            return jacobian
        families = []
        for derivatives, groups in zip(jacobian.families, jacobian.layout.groups, strict=True):
            own = [cone for cone in self.cones.curved if cone.group in groups]
            families.append(_turned(derivatives, own) if own else derivatives)
        border = jacobian.border and jacobian.border._replace(rows=jax.vmap(self.slacks)(jacobian.border.rows))
        return replace(jacobian, families=tuple(families), border=border)


def _turned(derivatives: Derivatives, cones: list[Curved]) -> Derivatives:
    epigraphs = derivatives.epigraphs
    epigraphs = epigraphs and replace(epigraphs, short=_turned_rows(epigraphs.short, cones))
    return replace(derivatives, local=_turned_rows(derivatives.local, cones), epigraphs=epigraphs)


def _turned_rows(matrix: Array, cones: list[Curved]) -> Array:
    """Each block's matrix, whose last rows are those of the cones."""
    (count, _), (_, height, n) = cones[0].group.shape, matrix.shape
    sizes = [cone.group.columns[1] for cone in cones]
    plain, *curved = jnp.split(jnp.broadcast_to(matrix, (count, height, n)), height - np.cumsum(sizes[::-1])[::-1], 1)
    parts = [plain]
    for cone, rows, size in zip(cones, curved, sizes, strict=True):
        columns = rows.reshape(count * size // cone.geometry.size, cone.geometry.size, n)
        parts.append(jax.vmap(cone.turned_slack)(columns.T).T.reshape(count, size, n))
    return jnp.concatenate(parts, axis=1)
