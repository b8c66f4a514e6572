"""The first state: from cold, or from an earlier solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._convex.curved import Curved
from ..._convex.layout import Mask
from ..._convex.model import Point
from ..._convex.pairs import Pair
from ..._convex.presolve import Presolved
from ..._convex.program import Program
from ..._convex.verdict import Errors
from ..._numerics.fusion import together
from ..._numerics.loop import select
from ..._numerics.tolerances import Tolerances
from ..._problem.point import Guess
from ..._solution import Status
from .phases import first_target
from .polishing import on_face
from .state import Attempt, Iterate, Phase, Progress, Proximal, Result, State


class Warm(NamedTuple):
    """An earlier solution, and which of its multipliers are known."""

    point: Point
    known: Mask

    @classmethod
    def of(cls, program: Program, given: Guess, known: Guess) -> "Warm":
        counts = jax.tree.map(lambda flags: flags.astype(given.y.dtype), known)
        return cls(program.model.point(given), program.model.point(counts).y > 0)

    @classmethod
    def at_start(cls, presolved: Presolved) -> "Warm":
        return cls(Point(presolved.start, jnp.zeros_like(presolved.c)), jnp.zeros_like(presolved.c, bool))


def cold_state(presolved: Presolved, tol: Array) -> State:
    """On the path at mu = f, with each slack the room that there is, but at least its scale."""
    program, scales, room = presolved.program, presolved.scales, -presolved.c
    least, layout = scales.c, program.layout
    if not program.is_quadratic:  # The slack of a bound is its true distance, so that x stays inside.
        least = layout.join(layout.split(least)[0], *layout.split(jnp.where(room > 0, room, least))[1:])
    s, y = together(*program.cones.start(room, least, scales.f * scales.weight))
    iterate = Iterate(presolved.start, s, y, kappa=scales.f)
    unknown, zero, no = jnp.full_like(tol, jnp.inf), jnp.zeros_like(iterate.x), jnp.array(False)
    progress = Progress(
        length=jnp.zeros_like(tol),
        expected=unknown,
        embedded=no,
        stale=jnp.array(not program.is_quadratic),
        target=first_target(program, tol),
        best=unknown,
        f=scales.f,
        idle=jnp.array(0),
        lowest=None if program.is_quadratic else unknown,
    )
    return State(
        phase=jnp.array(int(Phase.START if program.is_quadratic else Phase.PATH)),
        point=iterate.point,
        active=program.cones.members,
        iterate=iterate,
        face=program.cones.members,
        anchor=iterate.pair if program.cones.curved else None,
        curved=(),
        warm=no,
        without_objective=no,
        refine=no,
        scales=scales,
        proximal=None if presolved.proximal is None else Proximal(presolved.proximal, zero, zero),
        progress=progress,
        attempt=Attempt.new(tol),
        jacobian=None if program.is_quadratic else presolved.jacobian,
        factors=None,
        steps=jnp.array(0),
        result=Result(presolved.fault != Status.solved, no, no, no, presolved.fault, Errors(*[unknown] * 4)),
    )


def warm_state(program: Program, cold: State, warm: Warm) -> State:
    """Polishing starts from the earlier solution's active set. Under smoothing the path starts beside that solution."""
    cones, scales, mu, small = program.cones.plain, cold.scales, program.smoothing, Tolerances(program.smoothing)
    x, y = jnp.clip(warm.point.x, *program.model.box()), cones.projected(warm.point.y)
    room, interior = -program.model.constraints(x), cones.interior()
    # A small slack must stand in for a missing multiplier. Among many constraints some are small by chance, and
    # holding one of those can leave the equations without a solution.
    pressure = jnp.maximum(y / scales.y, jnp.where(warm.known, small.data_noise, small.touching))
    point, active = on_face(program, Point(x, y), cones.members & (~interior | (pressure > room / scales.c)))
    # On the path s y = mu. A small y counts as the root of mu / W, at which the two are alike in their scales.
    slack, on_path = cones.start(room, program.mu / jnp.maximum(y, jnp.sqrt(program.mu / scales.W)), program.mu)
    pair = Pair(slack, jnp.where(interior, jnp.fmax(y, on_path), y))
    if program.cones.curved:
        rows, room = program.cones.in_curved, jnp.where(program.cones.members, room, 0)
        anchor = Pair(room, program.cones.overlaid(y, _guessed_multiplier, warm.point.y, warm.known))
        centred = program.cones.overlaid(pair, lambda cone, pair: cone.recentred(pair, mu / cone.worth), anchor)
        # Polishing returns to the iterate's multipliers, and under smoothing the path starts from them.
        pair = select(mu > 0, centred, select(rows, anchor, pair))
        point, active = Point(point.x, jnp.where(rows, anchor.y, point.y)), active | rows
        cold = cold._replace(anchor=anchor)
    iterate = Iterate(x, *pair, cold.iterate.kappa)
    phase = jnp.where(mu > 0, int(Phase.PATH), int(Phase.POLISH))
    point = select(mu > 0, iterate.point, point)
    return cold._replace(phase=phase, point=point, active=active, iterate=iterate, face=active, warm=jnp.array(True))


def _guessed_multiplier(cone: Curved, y: Array, known: Array) -> Array:
    """A slight pressure stands in for a missing multiplier, so that a cone which the point touches is held."""
    return jnp.where(known, y, Tolerances(y).touching * cone.geometry.centre(y) * cone.worth / cone.scale)
