"""What the loop carries from one iteration to the next. The symbols are those of docs/method.md."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._convex.curved import Curved
from ..._convex.layout import Dual, Jacobian, Mask, Primal
from ..._convex.model import Point
from ..._convex.pairs import Pair
from ..._convex.scaling import Scales
from ..._convex.verdict import Errors
from ..._solution import Status

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]


class Phase(IntEnum):
    START = 0  # a whole affine step, which is then moved back inside the cones. Only a quadratic problem has it
    PATH = 1  # a predictor-corrector step along the central path
    POLISH = 2  # a Newton step on the equations of a guessed active set
    LAST = 3  # no step: the path has stalled and polishing has failed, so the iterate is judged as it is


class Iterate(NamedTuple):
    """An interior point of the embedding, divided by its tau. Or a change of one."""

    x: Primal
    s: Dual
    y: Dual
    kappa: Scalar

    @property
    def point(self) -> Point:
        return Point(self.x, self.y)

    @property
    def pair(self) -> Pair:
        return Pair(self.s, self.y)

    def plus(self, length: Scalar | float, change: "Iterate") -> "Iterate":
        return Iterate(*(value + length * part for value, part in zip(self, change, strict=True)))


class Progress(NamedTuple):
    """How the steps along the path have gone.

    Attributes:
        length: of the last predictor-corrector step, or zero before the first.
        expected: the size of the residuals that it would have left, had its linear solve been exact.
        embedded: whether tau moves and correctors are tried, which is worth their solves once a step has been short.
        stale: whether the scales are to be fitted again.
        target: the distance at which polishing is next tried.
        best: the distance when progress was last made, `f` the objective's scale then, and `idle` the steps since.
        lowest: the least objective so far, unless the problem is quadratic.
    """

    length: Scalar
    expected: Scalar
    embedded: Flag
    stale: Flag
    target: Scalar
    best: Scalar
    f: Scalar
    idle: Count
    lowest: Scalar | None


class Attempt(NamedTuple):
    """How the present attempt at polishing has gone.

    Attributes:
        same_face: whether the last round solved for the present active set, and found no sign wrong.
        residual: the least that this set's equations have had, and `best` the least of any set.
        error: that of the last verdict that failed.
        fewest: the fewest constraints that any round has had to change.
        idle: the rounds that brought no progress.
    """

    same_face: Flag
    residual: Scalar
    best: Scalar
    error: Scalar
    fewest: Scalar
    idle: Count

    @classmethod
    def new(cls, like: Array) -> "Attempt":
        unknown = jnp.full_like(like, jnp.inf)
        return cls(jnp.array(False), residual=unknown, best=unknown, error=unknown, fewest=unknown, idle=jnp.array(0))


class Proximal(NamedTuple):
    """The curvature that is added in the steps of a nonlinear problem; the last move, and the r_d that it predicted."""

    curvature: Primal
    move: Primal
    predicted: Primal


class Result(NamedTuple):
    """What is known of the end.

    Attributes:
        has_ray: whether a ray of descent is proven.
        gives_up_objective: whether all that is left to find out is if there is a feasible point.
        relaxed: whether the default tolerance has been given up for that of `Status.inaccurate`.
    """

    done: Flag
    has_ray: Flag
    gives_up_objective: Flag
    relaxed: Flag
    status: Status
    errors: Errors


class State(NamedTuple):
    """All that changes.

    Attributes:
        point: where the next iteration evaluates: the iterate, or what polishing has made of it.
        active: the constraints in the linear system. Along the path these are all that are not too far to matter.
        iterate: the last point on the path, to which a failed attempt at polishing returns.
        face: the guess of the active set that the step to it gave.
        anchor: if there are curved cones, the pair whose difference points polishing to their faces.
        curved: those cones, with the frames of the last iteration.
        warm: whether the user's start is still being tried.
        without_objective: whether the path is that of the constraints alone.
        refine: whether solves with the factors alone have been seen to be too inexact.
        jacobian: at the point that was last evaluated, unless it is constant.
        factors: of the linear system, without the arrays that never change.
        steps: the factorisations so far.
    """

    phase: Count
    point: Point
    active: Mask
    iterate: Iterate
    face: Mask
    anchor: Pair | None
    curved: tuple[Curved, ...]
    warm: Flag
    without_objective: Flag
    refine: Flag
    scales: Scales
    proximal: Proximal | None
    progress: Progress
    attempt: Attempt
    jacobian: Jacobian | None
    factors: PyTree
    steps: Count
    result: Result

    @property
    def is_polishing(self) -> Flag:
        return self.phase == Phase.POLISH

    @property
    def face_holds(self) -> Flag:
        return self.attempt.same_face  # which is false along the path

    @property
    def is_running(self) -> Flag:
        return ~self.result.done

    @property
    def is_on_path(self) -> Flag:
        return self.is_running & ~self.is_polishing
