"""The price of shedding and the size of the tie-breaking term, in whatever currency a network's costs are."""

import dataclasses

import numpy as np

from didiff.power._checks import check
from didiff.power._messages import listing, warn
from didiff.power._network import Network
from didiff.power._program import indices

# Congestion and losses lift prices above the dearest unit's cost, and shedding must stay the last resort even then.
_SHEDDING_MARKUP = 30.0
_ABOVE_GIVEN = 10.0  # where a network prices shedding at some buses, it is dearer by this factor at the others
# Of a typical cost: 0.01 at 40 per MWh. More would blur the merit order, and less leaves ties to rounding.
_TIE_BREAKING = 2.5e-4
_DISTINCT = 0.01  # costs that differ by this share are no tie


def with_own_prices(network: Network, shed_prices: np.ndarray | None = None) -> Network:
    """Set `shed_cost` and `regularization` from the network's costs. `shed_prices` are given by bus, or NaN."""
    check(network)
    costs = np.abs(_cost_at_full_output(network)).max(axis=0)
    links, storage = network.links, network.storage
    fees = [links.cost, storage.charge_cost, storage.discharge_cost]
    every_cost = np.concatenate([costs, *(np.abs(fee).max(axis=0) for fee in fees)])
    # Wind and sun often have token costs, which say nothing about the currency.
    firm = np.ptp(network.generators.max_pu, axis=0)[indices(network.segments.generator)] == 0
    levels = next((levels for some in (costs[firm], costs, every_cost) if len(levels := _levels(some))), None)
    if levels is not None:
        typical = levels[(len(levels) - 1) // 2]  # the lower median, which a unit of last resort does not move
        magnitude = np.ceil(np.log10(_SHEDDING_MARKUP * _levels(every_cost)[-1]))
        network = dataclasses.replace(
            network, shed_cost=float(10**magnitude), regularization=float(_TIE_BREAKING * typical)
        )
    if shed_prices is None:
        return network
    elsewhere = np.fmax.reduce(_ABOVE_GIVEN * shed_prices, initial=network.shed_cost)
    return dataclasses.replace(network, shed_cost=np.where(np.isnan(shed_prices), elsewhere, shed_prices))


def report_false_ties(network: Network) -> None:
    """Warn if the tie-breaking term is large enough to mix up units whose costs and emissions plainly differ."""
    cost, co2 = np.mean(network.segments.cost, axis=0), np.mean(network.segments.co2, axis=0)
    order = np.argsort(cost)
    cheaper, dearer = order[:-1], order[1:]
    gap = cost[dearer] - cost[cheaper]
    distinct = gap > _DISTINCT * np.maximum(np.abs(cost[cheaper]), np.abs(cost[dearer]))
    blurred = distinct & (gap < network.regularization) & (co2[cheaper] != co2[dearer])
    if blurred.any():
        owners = indices(network.segments.generator)[np.column_stack([cheaper, dearer])[blurred].ravel()]
        warn(
            f"The costs of {listing(network.generators.names[owner] for owner in owners)} differ by less than the "
            f"`regularization` of {float(network.regularization):g} per MWh, so they share load as if they tied."
        )


def _cost_at_full_output(network: Network) -> np.ndarray:
    """Each segment's marginal cost. A unit without a limit is taken at the peak demand."""
    segments = network.segments
    capacity = np.asarray(network.generators.capacity)[indices(segments.generator)]
    output = np.minimum(capacity, np.abs(network.demand).sum(axis=1).max())
    return np.asarray(segments.cost + 2 * segments.quadratic_cost * output)


def _levels(costs: np.ndarray) -> np.ndarray:
    return np.unique(costs[costs > 0])
