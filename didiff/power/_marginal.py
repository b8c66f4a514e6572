"""How emissions respond to demand."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import didiff as dd
from didiff.power._components import Storage, Values, is_traced
from didiff.power._dispatch import run, start_of, under_transformation
from didiff.power._guess import stored_emissions
from didiff.power._limits import Limits
from didiff.power._messages import NO_FACTORS, NetworkWarning, listing, warn
from didiff.power._network import Network, snapshot_index
from didiff.power._program import Program, indices
from didiff.power._result import Dispatch, Solved, Start, solve

_NUDGE = 1e-3  # MW


def marginal_emissions(
    network: Network,
    omega: int | None = None,
    *,
    guess: Literal["zero", "prices"] = "zero",
    init: Dispatch | None = None,
) -> Float[Values, "hours buses"]:
    """The change in the emissions of all hours for one more MWh at each bus and hour, in t/MWh.

    With `omega=None` the rates are exact. With a whole number they are the paper's approximation: one round of
    `dd.Overlap(omega)`, in which each hour looks `omega` snapshots each way. Beyond them, stored energy is taken to
    carry no emissions, or with `guess="prices"` those of the generators whose cost matches its value.
    `init` is as for `dispatch`.
    """
    return dispatch_with_rates(network, omega, guess, start_of(init, network)).derivative


def dispatch_with_rates(network: Network, omega: int | None, guess: str, start: Start | None = None) -> Solved:
    if omega is not None and (isinstance(omega, bool) or not isinstance(omega, int | np.integer) or omega < 0):
        raise ValueError(f"omega must be a whole number of snapshots, 0 or more, or None; got {omega!r}.")
    if guess not in ("zero", "prices"):
        raise ValueError(f'guess must be "zero" or "prices"; got {guess!r}.')
    coupling = None if omega is None else dd.Overlap(int(omega), steps=1)
    trust = None if omega is None else np.array(float(guess == "prices"))  # an array: both guesses compile once
    task = functools.partial(_rates, trust=trust, coupling=coupling)
    return _differentiated(task, network, start)


def static_marginal_emissions(network: Network, *, init: Dispatch | None = None) -> Float[Values, "hours buses"]:
    """The rates if every hour stood alone: storage keeps its optimal schedule, and ramp limits are dropped."""
    require_factors(network)
    result = run(solve, network, start_of(init, network)).result
    return static_rates(network, result)


def static_rates(network: Network, result: Dispatch) -> Float[Values, "hours buses"]:
    at_bus = indices(network.storage.bus)[:, None] == np.arange(len(network.buses))
    unlimited = (np.inf,) * len(network.generators.names)
    # Where storage was marginal, holding it leaves the generators exactly on a kink. The nudge takes the upper side.
    alone = dataclasses.replace(
        network,
        demand=network.demand - result.storage_output @ at_bus.astype(float) + _NUDGE,
        storage=Storage.none(),
        generators=dataclasses.replace(network.generators, ramp_up_pu=unlimited, ramp_down_pu=unlimited),
    )
    start = result._start and Start(Limits(result._start.limits.lines, ()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is shed", NetworkWarning)  # the real dispatch has reported that
        return dispatch_with_rates(alone, None, "zero", start).derivative


def emissions_response(
    network: Network, hour: int | str, bus: int | str, *, init: Dispatch | None = None
) -> Float[Values, " hours"]:
    """The change in each snapshot's emissions for one more MWh at `bus` in `hour`. It sums to the marginal rate.

    Integers are positions, and strings are timestamps and names.
    """
    require_factors(network)
    direction = np.zeros((len(network.times), len(network.buses)))
    direction[snapshot_index(network, hour), _bus_index(network, bus)] = 1.0
    task = functools.partial(_response, direction=direction)
    return _differentiated(task, network, start_of(init, network)).derivative


def _differentiated(task: Callable[..., Solved], network: Network, start: Start | None) -> Solved:
    require_factors(network)
    solved = run(task, network, start)
    if not is_traced(solved):
        if not np.isfinite(solved.derivative).all():
            raise RuntimeError(
                "The dispatch was found, but not its derivative. There is none where one more MWh cannot be served "
                "without changing which limits bind. Otherwise, try a larger `regularization`."
            )
        if not solved.solution.stats.certified:
            warn(
                "The solver could not confirm which limits bind, so these rates may be inaccurate. "
                "A larger `regularization` makes that easier."
            )
    return solved


@eqx.filter_jit
def _rates(program: Program, trust: Values | None, **options: Any) -> Solved:
    def emissions(demand: Float[Array, "hours buses"]) -> tuple[Array, Solved]:
        solved = solve(_with_demand(program, demand), **options)
        total = jnp.asarray(solved.result.emissions)
        if trust is not None:
            # The storage balances hold at any demand, so adding y times them changes no exact derivative. It
            # shifts the coupling system's unknown by y, and a round from zero becomes a round from y.
            y = trust * stored_emissions(program, jax.lax.stop_gradient(solved.solution))
            total += jnp.sum(y * program.storage_balance(solved.solution.x))
        return total, solved

    gradient, solved = jax.grad(emissions, has_aux=True)(program.network.demand)
    return solved._replace(derivative=gradient / program.network.weights[:, None])


@eqx.filter_jit
def _response(program: Program, direction: Float[Values, "hours buses"], **options: Any) -> Solved:
    def emissions(demand: Float[Array, "hours buses"]) -> tuple[Values, Solved]:
        solved = solve(_with_demand(program, demand), mode="forward", **options)
        return solved.result.snapshot_emissions, solved

    one_mwh = direction / program.network.weights[:, None]
    _, response, solved = jax.jvp(emissions, [program.network.demand], [one_mwh], has_aux=True)
    return solved._replace(derivative=response)


def _with_demand(program: Program, demand: Float[Array, "hours buses"]) -> Program:
    return program._replace(network=dataclasses.replace(program.network, demand=demand))


def require_factors(network: Network) -> None:
    under_transformation(network)
    if not network.has_factors:
        carriers = listing(filter(None, network.generators.carriers), 30)
        names = f"carriers are {carriers}" if carriers else f"generators are {listing(network.generators.names)}"
        raise ValueError(f"{NO_FACTORS} Its {names}.")


def _bus_index(network: Network, bus: int | str) -> int:
    if isinstance(bus, str) and bus in network.buses:
        return network.buses.index(bus)
    if isinstance(bus, int | np.integer) and 0 <= bus < len(network.buses):
        return int(bus)
    raise ValueError(
        f"There is no bus {bus!r}. Give a position from 0 to {len(network.buses) - 1}, or a name as a string: "
        f"{listing(network.buses)}."
    )
