"""A made-up grid, for trying things out."""

from datetime import datetime, timedelta

import numpy as np

from didiff.power._components import Generators, Lines, Links, Segments, Storage, static
from didiff.power._network import Network

# carrier: share of buses that have one, capacity over peak demand, cost per MWh, t/MWh, ramp an hour
_FLEET = {
    "coal": (0.12, 0.35, 24.0, 0.98, 0.25),
    "gas combined cycle": (0.2, 0.45, 38.0, 0.37, np.inf),
    "gas turbine": (0.3, 0.5, 70.0, 0.58, np.inf),
    "wind": (0.2, 0.5, 0.0, 0.0, np.inf),
    "solar": (0.24, 0.6, 0.0, 0.0, np.inf),
}


def synthetic(buses: int = 50, hours: int = 120, *, seed: int = 0) -> Network:
    """A random planar grid with coal, gas, wind and solar, and no storage. It stands for no real system.

    The same `buses` and `seed` give the same grid and the same weather, however many `hours` are asked for.
    """
    if buses < 3 or hours < 1:
        raise ValueError(f"A synthetic grid needs at least 3 buses and 1 hour; got {buses} and {hours}.")
    layout, load, wind, clouds = np.random.default_rng(seed).spawn(4)
    hour_of_day = np.arange(hours)[:, None] % 24
    peak = layout.uniform(40.0, 160.0, buses)
    daily_shape = (
        0.72 + 0.16 * np.cos(2 * np.pi * (hour_of_day - 17) / 24) + 0.06 * np.cos(np.pi * (hour_of_day - 8) / 6)
    )
    lines = _lines(layout, buses)

    counts = [max(1, round(share * buses)) for share, *_ in _FLEET.values()]
    carriers = np.repeat(list(_FLEET), counts)
    bus = np.concatenate([layout.choice(buses, count, replace=False) for count in counts])
    _, size, cost, co2, ramp = np.repeat(list(_FLEET.values()), counts, axis=0).T
    units = len(bus)
    heat_rate = layout.uniform(0.88, 1.12, (1, units))
    daylight = np.maximum(np.sin(np.pi * (hour_of_day - 6) / 12), 0.0).round(12)
    max_pu = np.ones((hours, units))
    max_pu = np.where(carriers == "wind", 1 / (1 + np.exp(0.6 - 1.3 * _weather(wind, hours, units))), max_pu)
    max_pu = np.where(carriers == "solar", daylight / (1 + np.exp(-1.5 - _weather(clouds, hours, units))), max_pu)
    generators = Generators(
        names=tuple(f"S{b + 1} {carrier}" for b, carrier in zip(bus, carriers, strict=True)),
        carriers=static(carriers),
        bus=static(bus),
        ramp_up_pu=static(ramp),
        ramp_down_pu=static(ramp),
        capacity=size * peak.sum() / np.repeat(counts, counts) * layout.uniform(0.7, 1.3, units),
        min_pu=np.zeros((1, units)),
        max_pu=max_pu,
        fixed_cost=np.zeros(units),
    )
    return Network(
        name=f"synthetic {buses}-bus grid (seed {seed})",
        buses=tuple(f"S{b + 1}" for b in range(buses)),
        times=tuple(str(datetime(2030, 1, 1) + timedelta(hours=hour)) for hour in range(hours)),
        has_factors=True,
        demand=peak * daily_shape * (1 + 0.04 * _weather(load, hours, buses)),
        weights=np.ones(hours),
        durations=np.ones(1),
        generators=generators,
        segments=Segments.one_each(cost * heat_rate, 0.05 * cost * heat_rate / generators.capacity, co2 * heat_rate),
        lines=lines,
        links=Links.none(),
        storage=Storage.none(),
    )


def _lines(random: np.random.Generator, buses: int) -> Lines:
    """The edges of a triangulation of random sites, which joins them all without crossings."""
    from scipy.spatial import Delaunay  # slow to import, and needed only here

    sites = random.uniform(size=(buses, 2))
    sides = Delaunay(sites).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    source, target = np.unique(np.sort(sides, axis=1), axis=0).T
    count = len(source)
    return Lines(
        names=tuple(f"S{a + 1}-S{b + 1}" for a, b in zip(source, target, strict=True)),
        source=static(source),
        target=static(target),
        reactance=static(1e-3 * (0.1 + np.linalg.norm(sites[source] - sites[target], axis=1))),
        shift=(0.0,) * count,
        capacity=random.uniform(90.0, 180.0, count),
        max_pu=np.ones((1, count)),
        min_flow=np.full(count, -np.inf),
        max_flow=np.full(count, np.inf),
    )


def _weather(random: np.random.Generator, hours: int, sites: int) -> np.ndarray:
    """Noise of about unit variance that lasts for half a day, and is partly common to all sites."""
    from scipy.signal import lfilter  # slow to import, and needed only here

    shocks, memory = random.normal(size=(hours, sites + 1)), 0.92
    return lfilter([np.sqrt(1 - memory**2)], [1.0, -memory], 0.8 * shocks[:, :1] + 0.6 * shocks[:, 1:], axis=0)
