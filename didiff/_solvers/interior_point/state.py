"""What the loop carries from one iteration to the next."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._convex.curved import Curved
from ..._convex.layout import Dual, Jacobian, Mask, Primal
from ..._convex.model import Point
from ..._convex.pairs import Pair
from ..._convex.scaling import Units
from ..._convex.verdict import Errors
from ..._solution import Status

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]


class Phase(IntEnum):
    START = 0  # a whole Newton step, which finds the scale of a quadratic problem, and is then recentred
    PATH = 1  # a predictor-corrector step along the central path
    POLISH = 2  # a Newton step on the equations of a guessed active set
    LAST = 3  # no step: nothing else has worked, so the last interior point is judged as it is


class Iterate(NamedTuple):
    """An interior point: the variables, the slacks and the multipliers. Or a change of these."""

    x: Primal
    s: Dual
    y: Dual

    @property
    def point(self) -> Point:
        return Point(self.x, self.y)

    @property
    def pair(self) -> Pair:
        return Pair(self.s, self.y)


class Residuals(NamedTuple):
    """In units: the largest errors, the largest multiplier and variable, and the mean error in slack times multiplier.

    Attributes:
        excess: the mean of slack times multiplier less the smoothing, with its sign and not in units.
        weight: of all constraints in those means, and at least one.
        sizes: the sums to which a quadratic problem's units are next fitted.
    """

    primal: Scalar
    dual: Scalar
    price: Scalar
    outgrown: Scalar
    gap: Scalar
    excess: Scalar
    weight: Scalar
    sizes: Sequence[Scalar]

    @property
    def equations(self) -> Scalar:
        return jnp.maximum(self.primal, self.dual)

    @property
    def distance(self) -> Scalar:
        return jnp.maximum(self.equations, self.gap)


class PathProgress(NamedTuple):
    """How the steps along the path have gone.

    Attributes:
        target: the distance at which polishing is next tried.
        unpolished: the steps since it was last tried.
        length: the share of the last step that was taken.
        expected: the primal and dual residuals that this step would have left, had it been exact.
        inexact: whether a step has ever missed the constraints by far more than that.
        left: the share of the first residuals that no step has removed.
        short: how many of the latest steps got nowhere.
        best: the distance when progress was last made, and `f` the objective's unit then.
        idle: the steps since then.
    """

    target: Scalar
    unpolished: Count
    length: Scalar
    expected: tuple[Scalar, Scalar]
    inexact: Flag
    left: Scalar
    short: Count
    best: Scalar
    f: Scalar
    idle: Count


class PolishingProgress(NamedTuple):
    """How the present try at polishing has gone.

    Attributes:
        same_face: whether the last step solved for the present active set, and found no sign wrong.
        residual: of that set's equations when they were last evaluated, and `error` that of a verdict that failed.
        slow: whether that residual fell so little that the factors should be better.
        fewest: the fewest constraints that any round has had to change.
        idle: the rounds that brought no progress.
    """

    same_face: Flag
    residual: Scalar
    error: Scalar
    slow: Flag
    fewest: Scalar
    idle: Count

    @classmethod
    def new(cls, like: Array) -> "PolishingProgress":
        unknown, false = jnp.full_like(like, jnp.inf), jnp.array(False)
        return cls(same_face=false, residual=unknown, error=unknown, slow=false, fewest=unknown, idle=jnp.array(0))


class Proximal(NamedTuple):
    """Curvature that is added in the steps of a nonlinear problem; the last move, and the stationarity it predicted."""

    curvature: Primal
    move: Primal
    predicted: Primal


class Result(NamedTuple):
    """`has_ray` says that a ray of descent is proven. All that is then still sought is a feasible point."""

    done: Flag
    has_ray: Flag
    status: Status
    errors: Errors


class State(NamedTuple):
    """All that changes.

    Attributes:
        point: where the next iteration evaluates: the iterate, or what polishing has made of it.
        active: the constraints in the linear system. Along the path these are all that are within reach. A step
            replaces them with its guess of the active set, which only polishing goes on with.
        iterate: the last point on the path, to which a failed try at polishing returns.
        anchor: if there are curved cones, the pair whose difference points polishing to their faces.
        curved: those cones, with the frames of the last iteration.
        warm: whether the user's start is still being tried.
        jacobian: at the point that was last evaluated, unless it is constant.
        factors: of the linear system, without the arrays that never change.
        steps: the factorisations so far.
    """

    phase: Count
    point: Point
    active: Mask
    iterate: Iterate
    anchor: Pair | None
    curved: tuple[Curved, ...]
    warm: Flag
    units: Units
    proximal: Proximal | None
    path: PathProgress
    polishing: PolishingProgress
    jacobian: Jacobian | None
    factors: PyTree
    steps: Count
    result: Result

    @property
    def is_polishing(self) -> Flag:
        return self.phase == Phase.POLISH

    @property
    def has_solved_for_face(self) -> Flag:
        return self.is_polishing & self.polishing.same_face

    @property
    def needs_refinement(self) -> Flag:
        """Whether solves with the factors alone have been seen to get nowhere."""
        stuck = self.polishing.slow & (self.polishing.idle > 0)
        return self.is_running & (self.path.inexact | stuck)

    @property
    def is_running(self) -> Flag:
        return ~self.result.done
