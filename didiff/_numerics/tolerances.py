"""Every threshold that follows the precision, with its reason."""

from typing import Any

import jax.numpy as jnp


class Tolerances:
    """For the dtype of an array. They are relative to a quantity's own terms, or to its scale in `_convex/scaling`.

    The exception is a constant with no terms beside it, as in a row of zeros, which `data_noise` compares with one.
    """

    def __init__(self, like: Any):
        eps = self.eps = float(jnp.finfo(like.dtype).eps)

        # Rounding.
        self.rounding = 16 * eps  # what a short sum may be off by
        self.pivot_noise = eps**0.85  # a pivot this small beside its diagonal entry may be all rounding error
        self.exact = eps**0.8  # a residual or singular value that the rounding of long sums explains
        self.data_noise = eps**0.75  # how far data may miss a sign or a cancellation, and still be meant to meet it
        self.negligible = eps**0.5  # an entry this small beside the others is taken for zero, subject to a check

        # Regularisation. It biases the factors only: each step and each refinement uses the true residual.
        self.curvature_floor = eps**0.5  # balances its own bias against the rounding error of dividing by it
        self.pivot_floor = eps**0.55  # the same for blocks that are known only by a residual
        self.path_damping = eps**0.75  # of rows along the path: light, since those steps are seldom refined
        self.damping = eps**0.65  # of rows where solves are refined: keeps the multipliers of dependent rows quiet
        self.folded_damping = eps**0.5  # of rows folded into the Hessian: 1 / W must leave it half its digits
        self.rigid = eps**2  # an entry of W that is zero to rounding; its inverse leaves a row out

        # The search.
        self.horizon = eps**-1.75  # a constraint with this W affects no step, and would strain the factors
        self.touching = eps**0.35  # the slack at which an outside solver's point is taken to lie on a constraint
        self.polished = min(self.exact, 1e-6)  # ends polishing. In float32 a larger one can leave y percents off
        self.stagnant = eps**0.5  # a residual that has stopped falling is worth judging below this
        self.vanishing = eps**0.2  # the share of its scale by which an equation with no terms of its own is judged

        # Diagnosis.
        self.binding = eps**0.4  # a slack or a multiplier below this is reported as zero
        self.rank = eps**0.6  # normals with a singular value below this are reported as dependent

        # Iterative solves.
        self.reduction = eps**0.6  # of the residual, by default, in an iterative coupling solver
        self.projection_shift = eps**0.5  # keeps dependent rows from amplifying rounding, and moves no fixed point
        self.refined = eps**0.4  # the largest residual with which a derivative is returned, apart from rounding
        # Slight curvature makes a solution far larger than its right-hand side, and its rounding adds to that residual.
        self.amplified = eps**0.3  # the most that it may add: just under 1% in float32
        self.unmoved = eps**0.11  # a residual that a pass changes by less than this share is out of range
