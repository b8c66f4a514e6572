"""Choose the next phase, and with it the next point.

START -> PATH <-> POLISH        A warm start begins with POLISH, or under smoothing with PATH, and falls back on
           \\-> LAST            a cold start. A nonlinear problem has no START.

After a ray, or a stall with diverging multipliers, all this starts once more from cold without the objective.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ..._convex.program import Program
from ..._numerics.fusion import together
from ..._numerics.loop import in_place, replaced, select
from ..._numerics.tolerances import Tolerances
from .measuring import Measures
from .polishing import Round, on_face
from .state import Attempt, Flag, Phase, Progress, Scalar, State
from .stepping import TO_BOUNDARY, Step

HANDOVER = 5e-3  # the distance at which polishing is first tried
CURVED_HANDOVER = 1e-4  # the same with curved cones, where an attempt that fails takes more rounds
TIGHTEN = 1e-2  # the factor on that distance after each attempt
SHORT = 0.5  # A step that is shorter, or a tau that falls by more, shows that the iterate is far from the solution.
DECIDED = 0.95  # In the embedding, a step of this length shows that the active set has settled,
UNDECIDED = 1e-3  # and until then the distance must be this much smaller.
RESCALED = 4  # While the objective's scale moves by this factor it is still being found, which is progress.
STALE = 2  # After more steps than this without progress, the scales are fitted again.
RETRY, PATIENCE = 10, 30  # Without progress, polishing is tried every so many steps, and the path ends after so many.
WARM_STEPS = 15  # the most that a warm start gets under smoothing
ROUNDS = 5  # of polishing that may go by without progress
FEW, CHURN = 20, 0.2  # A guess is given up if, beyond a few, this share of the inequalities would have to change.
# A step along the path settles most of the constraints that are still in doubt. So while many are, a round of polishing
# must leave at most this share of them.
MANY, SETTLING = 100, 0.7


def first_target(program: Program, tol: Array) -> Scalar:
    """Under smoothing the path ends at the solution, and there is nothing to polish."""
    return jnp.where(program.smoothing > 0, tol / 10, CURVED_HANDOVER if program.cones.curved else HANDOVER)


def choose(program: Program, state: State, measures: Measures, step: Step, polished: Round, cold: State) -> State:
    """The next state, after a step along the path or a round of polishing."""
    was_polishing, running, result = state.is_polishing, state.is_running, state.result
    progress, hand_over = _after_step(program, state, measures, step)
    attempt, give_up = _after_round(state.attempt, polished, measures.equations)
    progress = select(was_polishing, state.progress._replace(stale=jnp.array(True)), progress)
    polish = jnp.where(was_polishing, ~give_up, hand_over)
    phase = jnp.where(polish, int(Phase.POLISH), jnp.where(progress.idle < PATIENCE, int(Phase.PATH), int(Phase.LAST)))
    warm_failed = state.warm & ~polish & (was_polishing | (state.steps >= WARM_STEPS) | (phase != Phase.PATH))
    restart = running & (warm_failed | (result.gives_up_objective & ~state.without_objective))
    attempt = select(was_polishing & polish, attempt, Attempt.new(progress.target))
    phase, progress, attempt, restart = together(jnp.where(running, phase, state.phase), progress, attempt, restart)
    state = state._replace(
        phase=phase,
        point=polished.point,
        active=jnp.where(state.is_on_path, step.face, polished.active),
        anchor=polished.anchor,
        progress=progress,
        attempt=attempt,
    )
    kept = {name: getattr(state, name) for name in ("jacobian", "curved", "factors", "steps", "result")}
    state = replaced(restart, cold._replace(**kept), state)

    from_iterate, polishes = together(running & ~(was_polishing & state.is_polishing), running & state.is_polishing)
    point = replaced(from_iterate, state.iterate.point, state.point)
    point, active = in_place(polishes, lambda pair: on_face(program, *pair), (point, state.active))
    anchor = state.anchor and replaced(running & ~was_polishing, state.iterate.pair, state.anchor)
    return state._replace(point=point, active=active, anchor=anchor, without_objective=result.gives_up_objective)


def _after_step(program: Program, state: State, measures: Measures, step: Step) -> tuple[Progress, Flag]:
    """The progress along the path, and whether to polish now."""
    old, f, exact, first = state.progress, state.scales.f, program.smoothing == 0, state.phase == Phase.START
    gap = step.mu / f
    # The residuals of a quadratic problem fall as the step predicts, though no step is trusted to remove them all.
    # Those of any other must be seen to be small.
    left = jnp.maximum(step.left, 1 - TO_BOUNDARY) if program.is_quadratic else 1
    distance = jnp.where(exact, jnp.maximum(left * measures.equations, gap), measures.distance)
    # Steps among curved cones are short to the end, so their length tells nothing.
    undecided = old.embedded & (step.length < DECIDED) & (not program.cones.curved)
    reached = (distance < jnp.where(undecided, UNDECIDED, 1) * old.target) & (step.tau > SHORT)

    # Once the gap is down to rounding, or no step can be taken, more steps would only do harm.
    closed = (exact & (gap != 0) & (gap < Tolerances(f).eps)) | (step.length == 0)
    resolved = measures.growth < 1 / Tolerances(f).eps  # Beyond that the data are lost beside the iterate.
    rescaled = (old.f > RESCALED * f) | ((f > RESCALED * old.f) & resolved)
    progressed = (measures.distance < old.best / 2) | rescaled
    lowest = old.lowest
    if lowest is not None:  # Between narrow bends the objective falls for long before r_d does.
        cost = program.graph.total(program.costs(step.iterate.x))
        progressed |= cost < lowest - Tolerances(f).negligible * f
        lowest = jnp.fmin(cost, lowest)
    idle = jnp.where(progressed, 0, old.idle) + jnp.where(closed, RETRY, 1)
    short = step.length < SHORT
    far = short | (~first & measures.is_diverging)
    stale = first | short | (idle > STALE) | (not program.is_quadratic)
    # A residual in new scales cannot be compared with one in the old, unless a stall has had them fitted just before.
    incomparable = stale & (idle <= STALE + 1)
    progress = Progress(
        length=jnp.where(first, 0, step.length),
        expected=jnp.where(incomparable, jnp.inf, step.left * measures.equations),
        embedded=old.embedded | (far & exact & program.is_quadratic),
        stale=stale,
        target=jnp.where(reached, TIGHTEN * distance, old.target),
        best=jnp.where(progressed, measures.distance, old.best),
        f=jnp.where(progressed, f, old.f),
        idle=jnp.where(state.phase == Phase.LAST, old.idle, idle),  # If polishing then fails, LAST comes again.
        lowest=lowest,
    )
    return progress, exact & (reached | closed | (idle % RETRY == 0) | (state.phase == Phase.LAST))


def _after_round(old: Attempt, polished: Round, residual: Scalar) -> tuple[Attempt, Flag]:
    """The progress of polishing, and whether to give it up."""
    changes, same_face = polished.changes, polished.changes == 0
    progressed = same_face | (changes < old.fewest) | (residual < old.best / 2)
    hopeless = changes > FEW + jnp.minimum(2 * old.fewest, CHURN * polished.inequalities)
    hopeless |= (changes > MANY) & (changes > SETTLING * old.fewest)
    attempt = old._replace(
        same_face=same_face,
        best=jnp.fmin(old.best, residual),
        fewest=jnp.where(same_face, old.fewest, jnp.minimum(changes, old.fewest)),
        idle=jnp.where(progressed, old.idle, old.idle + 1),
    )
    return attempt, hopeless | polished.too_long | (attempt.idle >= ROUNDS)
