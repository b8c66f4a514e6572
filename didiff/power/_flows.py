"""The flows on lines and links beside their limits, and what more room would be worth."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from didiff.power._components import Lines
from didiff.power._dispatch import Settled
from didiff.power._limits import BINDING, room_left
from didiff.power._network import Network
from didiff.power._program import flow_limits, indices, scaled

ByBranch = Float[np.ndarray, "hours branches"]


class Flows(NamedTuple):
    """Of all lines, or of all links."""

    flow: ByBranch  # MW, from source to target
    limit: ByBranch  # MW, counted in the direction that it limits
    shadow_price: ByBranch  # the cost that one more MW of that limit saves, per hour
    at_limit: Bool[np.ndarray, "hours branches"]


def line_flows(network: Network, settled: Settled) -> Flows:
    program, solved = settled
    flow = np.asarray(solved.result.line_flow)
    lower, upper = flow_limits(network)
    at_limit = np.asarray(room_left(network, flow, solved.result.generation).lines) < BINDING

    # A watched flow has no cost and one row, so that row's multiplier is also the multiplier of its bounds.
    worth_of_more_flow = np.zeros_like(flow)
    worth_of_more_flow[:, program.watched.lines] = _multipliers(network, settled)[:, len(program.grid.islands) :]

    # The limit that counts is the nearer one. Where both coincide, it is the one that the flow presses on.
    forward = np.where(upper - lower < BINDING, worth_of_more_flow >= 0, upper - flow <= flow - lower)
    direction = np.where(forward, 1.0, -1.0)
    shadow_price = np.maximum(direction * worth_of_more_flow, 0.0) * at_limit
    shared = _shared_among_parallel(network.lines, shadow_price, direction * at_limit)
    return Flows(flow, np.where(forward, upper, -lower), shared, at_limit)


def link_flows(network: Network, settled: Settled) -> Flows:
    """A link is at its limit if it carries all that it can. One that is idle is at a bound too, but not congested."""
    links, (program, solved) = network.links, settled
    flow = np.asarray(solved.result.link_flow)
    lower, upper = scaled(links.min_pu, links.capacity), scaled(links.max_pu, links.capacity)

    # Unlike the dispatch's prices, these are not capped at the cost of shedding.
    prices = -_multipliers(network, settled) @ np.vstack([program.grid.islands, program.grid.ptdf])
    delivered = links.efficiency * prices[:, indices(links.target)] - prices[:, indices(links.source)]
    worth_of_more_flow = np.asarray(delivered - links.cost - 2 * links.quadratic_cost * flow)

    idle = np.abs(flow) <= BINDING
    would_run_backward = np.any(lower < 0, axis=0, keepdims=True) & (worth_of_more_flow < 0)
    forward = np.where(idle, ~would_run_backward, flow > 0)
    limit = np.where(forward, upper, -lower)
    full = np.abs(flow) >= (1 - BINDING) * limit
    shadow_price = np.maximum(np.where(forward, worth_of_more_flow, -worth_of_more_flow), 0.0) * full
    return Flows(flow, limit, shadow_price, full & ~idle)


def _multipliers(network: Network, settled: Settled) -> Float[np.ndarray, "hours rows"]:
    """Of the islands' balances and then the watched flows, per MWh."""
    return np.asarray(settled.solved.solution.z.eq) / np.asarray(network.weights)[:, None]


def _shared_among_parallel(lines: Lines, shadow_price: ByBranch, direction: ByBranch) -> ByBranch:
    """One price for parallel lines that are at their limits together. `direction` is 1 or -1 there, and otherwise 0.

    They limit the same difference of angles, so only sum(price / |reactance|) is determined, and the solver's split
    of it is arbitrary. The common price keeps that sum.
    """
    by_ends: dict[frozenset[int], list[int]] = {}
    for line in np.flatnonzero(direction.any(axis=0) & np.not_equal(lines.reactance, 0)).tolist():
        by_ends.setdefault(frozenset([lines.source[line], lines.target[line]]), []).append(line)
    reactance = np.array(lines.reactance)
    angle_direction = direction * np.sign(reactance * np.subtract(lines.target, lines.source))
    shared = shadow_price.copy()
    for parallel in (group for group in by_ends.values() if len(group) > 1):
        for side in (1, -1):
            weights = (angle_direction[:, parallel] == side) / np.abs(reactance[parallel])
            total = weights.sum(axis=1, keepdims=True)
            common = (weights * shadow_price[:, parallel]).sum(axis=1, keepdims=True) / np.where(total, total, 1.0)
            shared[:, parallel] = np.where(weights > 0, common, shared[:, parallel])
    return shared
