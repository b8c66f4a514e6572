"""How emissions respond to demand."""

import dataclasses
import logging
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import didiff as dd
from didiff.power._components import Storage, Values
from didiff.power._dispatch import dispatch, guarded, screened, under_transformation, whole_program
from didiff.power._limits import Limits
from didiff.power._messages import NO_FACTORS, NetworkWarning, listing, warn
from didiff.power._network import Network, snapshot_index
from didiff.power._program import Program, indices

_log = logging.getLogger("didiff.power")
_NUDGE = 1e-3  # MW


def marginal_emissions(
    network: Network, omega: int | None = None, *, limits: Limits | None = None
) -> Float[Values, "hours buses"]:
    """The change in the emissions of all hours for one more MWh at each bus and hour, in t/MWh.

    With `omega=None` the rates are exact. With a whole number they are the paper's approximation: one round of
    `dd.Overlap(omega)`, in which each hour looks `omega` snapshots each way. `limits` is as for `dispatch`.
    """
    if omega is None:
        return _derivative(_rates, network, limits)
    if isinstance(omega, bool) or not isinstance(omega, int | np.integer) or omega < 0:
        raise ValueError(f"omega must be a whole number of snapshots, 0 or more, or None; got {omega!r}.")
    return _derivative(_rates, network, limits, coupling=dd.Overlap(int(omega), steps=1))


def static_marginal_emissions(network: Network, *, limits: Limits | None = None) -> Float[Values, "hours buses"]:
    """The rates if every hour stood alone: storage keeps its optimal schedule, and ramp limits are dropped."""
    require_factors(network)
    result = dispatch(network, limits=limits)
    at_bus = indices(network.storage.bus)[:, None] == np.arange(len(network.buses))
    unlimited = (np.inf,) * len(network.generators.names)
    # Where storage was marginal, holding it leaves the generators exactly on a kink. The nudge takes the upper side.
    alone = dataclasses.replace(
        network,
        demand=network.demand - result.storage_output @ at_bus.astype(float) + _NUDGE,
        storage=Storage.none(),
        generators=dataclasses.replace(network.generators, ramp_up_pu=unlimited, ramp_down_pu=unlimited),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is shed", NetworkWarning)  # the real dispatch has reported that
        return marginal_emissions(alone, limits=Limits(result.limits.lines, ()))


def emissions_response(
    network: Network, hour: int | str, bus: int | str, *, limits: Limits | None = None
) -> Float[Values, " hours"]:
    """The change in each snapshot's emissions for one more MWh at `bus` in `hour`. It sums to the marginal rate.

    Integers are positions, and strings are timestamps and names.
    """
    require_factors(network)
    direction = np.zeros((len(network.times), len(network.buses)))
    direction[snapshot_index(network, hour), _bus_index(network, bus)] = 1.0
    return _derivative(_response, network, limits, direction)


def _derivative(
    function: Callable[..., Array], network: Network, limits: Limits | None, *args: Any, **options: Any
) -> Values:
    require_factors(network)
    if under_transformation(network):
        return function(whole_program(network, limits)[0], *args, **options)
    with jax.enable_x64(True):
        program, solved = screened(network, limits)
        if not solved.solution.stats.certified:
            warn(
                "The solver could not confirm which limits bind, so these rates may be inaccurate. "
                "A larger `regularization` makes that easier."
            )
        _log.info("Differentiating")
        return np.array(function(program, *args, init=solved.solution, **options))


@eqx.filter_jit
def _rates(program: Program, **options: Any) -> Float[Array, "hours buses"]:
    network = program.network
    gradient = jax.grad(lambda demand: _emissions(program, demand, **options).sum())(network.demand)
    return gradient / network.weights[:, None]


@eqx.filter_jit
def _response(program: Program, direction: Float[Array, "hours buses"], **options: Any) -> Float[Array, " hours"]:
    network = program.network
    one_mwh = direction / network.weights[:, None]
    return jax.jvp(lambda demand: _emissions(program, demand, mode="forward", **options), [network.demand], [one_mwh])[
        1
    ]


def _emissions(program: Program, demand: Float[Array, "hours buses"], **options: Any) -> Float[Array, " hours"]:
    changed = program._replace(network=dataclasses.replace(program.network, demand=demand))
    return jnp.asarray(guarded(changed, **options).snapshot_emissions)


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
