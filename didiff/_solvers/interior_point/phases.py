"""Choose the next phase, and with it the next point.

START -> PATH <-> POLISH        A warm start begins with POLISH, or under smoothing with PATH,
  ^------/  \\-> LAST            and falls back on START. A nonlinear problem has no START.
"""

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
from ..._loop import in_place, replaced, select
from ..._point import Guess
from ..._solution import Status
from ..._tolerances import Tolerances
from .path import FIRST_GAP, TO_BOUNDARY, Direction, cold_start
from .polishing import Round, on_face
from .state import Flag, Iterate, PathProgress, Phase, PolishingProgress, Proximal, Residuals, Result, State

HANDOVER = 1e-2  # the distance at which polishing is first tried
CURVED_HANDOVER = 1e-4  # the same with curved cones, where a try that fails takes more rounds
TIGHTEN = 1e-2  # and the factor on it after each try that fails
INTERVAL = 15  # the most steps between two tries, and the most that a warm start gets under smoothing
PATIENCE = 30  # steps along the path that may go by without progress
RESCALED = 4  # while the objective's unit moves by this factor the scale is still being found, which is progress
SHORT, STALL, EARLY = 0.05, 3, 1e-3  # so many steps this short, with this share left, show that the start was too small
ROUNDS = 3  # of polishing that may go by without progress
FEW, CHURN = 20, 0.2  # a guess is given up if, beyond a few, this share of the inequalities would have to change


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
    program, units, iterate = presolved.program, presolved.units, cold_start(presolved)
    one, unknown, zero = jnp.ones_like(tol), jnp.full_like(tol, jnp.inf), jnp.zeros_like(iterate.x)
    path = PathProgress(
        target=jnp.where(program.smoothing > 0, tol / 10, CURVED_HANDOVER if program.cones.curved else HANDOVER),
        unpolished=jnp.array(0),
        length=one,
        expected=(unknown, unknown),
        inexact=jnp.array(False),
        left=one,
        short=jnp.array(0),
        best=unknown,
        f=units.f,
        idle=jnp.array(0),
    )
    return State(
        phase=jnp.array(int(Phase.START if program.is_quadratic else Phase.PATH)),
        point=iterate.point,
        active=program.cones.members,
        iterate=iterate,
        anchor=iterate.pair if program.cones.curved else None,
        curved=(),
        warm=jnp.array(False),
        units=units,
        proximal=None if presolved.proximal is None else Proximal(presolved.proximal, zero, zero),
        path=path,
        polishing=PolishingProgress.new(tol),
        jacobian=None if program.is_quadratic else presolved.jacobian,
        factors=None,
        steps=jnp.array(0),
        result=Result(presolved.fault != Status.solved, jnp.array(False), presolved.fault, Errors(*[unknown] * 4)),
    )


def warm_state(program: Program, cold: State, warm: Warm) -> State:
    cones, units, mu, small = program.cones.plain, cold.units, program.smoothing, Tolerances(program.smoothing)
    x, y = jnp.clip(warm.point.x, *program.model.box()), cones.projected(warm.point.y)
    room, interior = -program.model.constraints(x), cones.interior()
    # A small slack must stand in for a missing multiplier. Among many constraints some are small by chance, and
    # holding one of those can leave the equations without a solution.
    pressure = jnp.maximum(y / units.y, jnp.where(warm.known, small.data_noise, small.touching))
    point, active = on_face(program, Point(x, y), cones.members & (~interior | (pressure > room / units.c)))
    slack, on_path = cones.start(room, program.mu / jnp.maximum(y, jnp.sqrt(program.mu / units.compliance)), program.mu)
    iterate = Iterate(x, slack, jnp.where(interior, jnp.fmax(y, on_path), y))
    if program.cones.curved:
        rows, room = program.cones.in_curved, jnp.where(program.cones.members, room, 0)
        anchor = Pair(room, program.cones.overlaid(y, _guessed_multiplier, warm.point.y, warm.known))
        pair = program.cones.overlaid(iterate.pair, lambda cone, pair: cone.recentred(pair, mu / cone.worth), anchor)
        # Polishing returns to the iterate's multipliers, and under smoothing the path starts from them.
        iterate = Iterate(x, *select(mu > 0, pair, select(rows, anchor, iterate.pair)))
        point, active = Point(point.x, jnp.where(rows, anchor.y, point.y)), active | rows
        cold = cold._replace(anchor=anchor)
    phase = jnp.where(mu > 0, int(Phase.PATH), int(Phase.POLISH))
    return cold._replace(
        phase=phase, point=select(mu > 0, iterate.point, point), active=active, iterate=iterate, warm=jnp.array(True)
    )


def _guessed_multiplier(cone: Curved, y: Array, known: Array) -> Array:
    """A slight pressure stands in for a missing multiplier, so that a cone which the point touches is held."""
    return jnp.where(known, y, Tolerances(y).touching * cone.geometry.centre(y) * cone.worth / cone.unit)


def choose(
    program: Program,
    state: State,
    residuals: Residuals,
    direction: Direction,
    outcome: Round,
    result: Result,
    cold: State,
) -> State:
    """The next phase, after a step along the path or a round of polishing."""
    was_polishing, running = state.is_polishing, ~result.done
    path, hand_over = _after_advance(program, state, residuals, direction)
    polishing, give_up = _after_round(state.polishing, outcome)
    path = select(was_polishing, state.path, path)
    polish = jnp.where(was_polishing, ~give_up, hand_over)
    phase = jnp.where(path.short >= STALL, int(Phase.START), int(Phase.PATH))
    phase = jnp.where(path.idle >= PATIENCE, int(Phase.LAST), phase)
    phase = jnp.where(polish, int(Phase.POLISH), phase)
    polishing = select(was_polishing & polish, polishing, PolishingProgress.new(path.target))
    state = state._replace(phase=jnp.where(running, phase, state.phase), path=path, polishing=polishing)

    warm_failed = state.warm & ~polish & (was_polishing | (state.steps >= INTERVAL) | (phase != Phase.PATH))
    restart = running & (warm_failed | (result.has_ray & ~state.result.has_ray))
    kept = {name: getattr(state, name) for name in ("jacobian", "curved", "factors", "steps", "result")}
    state = replaced(restart, cold._replace(**kept), state)

    point = replaced(running & ~(was_polishing & state.is_polishing), state.iterate.point, state.point)
    point, active = in_place(running & state.is_polishing, lambda pair: on_face(program, *pair), (point, state.active))
    anchor = state.anchor and replaced(running & ~was_polishing, state.iterate.pair, state.anchor)
    return state._replace(point=point, active=active, anchor=anchor, result=result)


def _after_advance(
    program: Program, state: State, residuals: Residuals, direction: Direction
) -> tuple[PathProgress, Flag]:
    """The progress along the path, and whether to polish now."""
    old, f, whole, exact = state.path, state.units.f, state.phase == Phase.START, program.smoothing == 0
    length, rest = old.length, 1 - old.length
    gap = jnp.where(whole & (residuals.gap > 0), FIRST_GAP, direction.gap_after(length) / f)
    if not program.is_quadratic:
        gap /= state.units.balance
    # The residuals of a quadratic problem fall as the step predicts. Those of any other must be seen to be small.
    shrinkage = jnp.maximum(rest, 1 - TO_BOUNDARY) if program.is_quadratic else 1
    distance = jnp.where(exact, jnp.maximum(shrinkage * residuals.equations, gap), residuals.distance)
    reached = distance < old.target
    # Once the gap is down to rounding, or no step can be taken, more steps would only do harm.
    closed = (exact & (gap != 0) & (gap < Tolerances(f).eps)) | (length == 0)

    progress = (residuals.distance < old.best / 2) | (f > RESCALED * old.f) | (old.f > RESCALED * f)
    left = jnp.where(whole, 1, rest * old.left)
    short = jnp.where(program.is_quadratic & (length < SHORT) & (left > EARLY), old.short + 1, 0)
    hand_over = exact & (reached | closed | (short >= STALL) | (old.unpolished >= INTERVAL))
    primal, dual = (jnp.where(whole, jnp.inf, rest * residual) for residual in (residuals.primal, residuals.dual))
    path = PathProgress(
        target=jnp.where(reached, TIGHTEN * distance, old.target),
        unpolished=jnp.where(hand_over, 0, old.unpolished + 1),
        length=length,
        expected=(primal, dual),
        inexact=old.inexact,
        left=left,
        short=short,
        best=jnp.where(progress, residuals.distance, old.best),
        f=jnp.where(progress, f, old.f),
        idle=jnp.where(progress, 0, old.idle) + jnp.where(closed, PATIENCE // ROUNDS, 1),
    )
    return path, hand_over


def _after_round(old: PolishingProgress, outcome: Round) -> tuple[PolishingProgress, Flag]:
    """The progress of polishing, and whether to give it up."""
    changes, same_face = outcome.changes, outcome.changes == 0
    idle = old.idle + (~same_face & (changes >= old.fewest)).astype(old.idle.dtype)
    hopeless = changes > FEW + jnp.minimum(2 * old.fewest, CHURN * outcome.inequalities)
    fewest = jnp.where(same_face, old.fewest, jnp.minimum(changes, old.fewest))
    return old._replace(same_face=same_face, fewest=fewest, idle=idle), hopeless | outcome.astray | (idle >= ROUNDS)
