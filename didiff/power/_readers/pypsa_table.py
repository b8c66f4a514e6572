"""One kind of PyPSA component, over the snapshots that are read."""

from typing import Any, NamedTuple

import numpy as np

from didiff.power._components import compact
from didiff.power._messages import listing, warn
from didiff.power._readers.buses import Buses

NOMINAL = {"generators": "p_nom", "links": "p_nom", "storage_units": "p_nom", "stores": "e_nom"}
NOMINAL |= {"lines": "s_nom", "transformers": "s_nom"}
_SOLVER_ROUNDING = 1e-4  # by this share, and this many MW, an optimised capacity may miss its limits
_CAPACITY = "capacity in the dispatch"  # a column of our own, so that it follows the rows that are dropped


class Horizon(NamedTuple):
    """The part of a network's time that is read."""

    weightings: Any  # PyPSA's table, indexed by those snapshots
    period: int | None
    periods: list[int]  # all that the network has


class Components:
    """The active components in `n.<kind>`, with PyPSA's choice between a series and a static value made."""

    def __init__(self, n: Any, kind: str, horizon: Horizon, buses: Buses, *, solved: bool) -> None:
        self.kind = kind.replace("_", " ")
        self.horizon = horizon
        self._component = n.components[kind]
        self._buses = buses
        self.defaults = self._component.defaults
        self.static = self._component.static
        if self.static.index.has_duplicates:
            raise ValueError(f"The {self.kind} {self.named(self.static.index.duplicated())} are listed more than once.")
        for attribute, frame in self._component.dynamic.items():
            if len(unknown := frame.columns.difference(self.static.index)):
                raise ValueError(f"There are series of {attribute} for {listing(unknown)}, which are not {self.kind}.")
        active = np.ones(len(self.static), bool)
        if "active" in self.static:
            active = self.flags("active") & self.active_in(horizon.period)
        self.inactive = self.static[~active]
        self.drop(~active)
        if kind in NOMINAL:
            self.static = self.static.assign(**{_CAPACITY: self._capacity(NOMINAL[kind], solved)})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.static.index))

    @property
    def capacity(self) -> np.ndarray:
        """The capacity that a dispatch has to work with: for extendable components, the optimised one."""
        return self.values(_CAPACITY)

    def named(self, where: np.ndarray) -> str:
        return listing(self.static.index[np.atleast_2d(where).any(axis=0)])

    def drop(self, where: np.ndarray) -> None:
        self.static = self.static[~where]

    def bus(self, attribute: str = "bus") -> tuple[int, ...]:
        return self._buses.find(self.static[attribute], self.kind)

    def active_in(self, period: int | None) -> np.ndarray:
        if period is None or "build_year" not in self.static:
            return np.ones(len(self.static), bool)
        built, lifetime = self.values("build_year"), self.values("lifetime")
        self.refuse(np.isnan(built + lifetime), "a missing build_year or lifetime")
        return (built <= period) & (period < built + lifetime)

    def values(self, attribute: str, absent: float = np.nan) -> np.ndarray:
        """A static attribute. `absent` stands in for one that this version of PyPSA does not have."""
        if attribute not in self.static:
            return np.full(len(self.static), absent)
        return self.static[attribute].to_numpy(float, copy=True)

    def flags(self, attribute: str) -> np.ndarray:
        if attribute not in self.static:
            return np.zeros(len(self.static), bool)
        cells = self.static[attribute].tolist()
        self.refuse(np.array([cell not in (True, False) for cell in cells]), f"{attribute} other than True or False")
        return np.array(cells, bool)

    def series(self, attribute: str, absent: float = np.nan) -> np.ndarray:
        values = self.values(attribute, absent)[None]
        if attribute not in self.varying() or not self.defaults["varying"].get(attribute):
            return values
        frame = self._component.dynamic[attribute]
        given = frame.reindex(index=self.horizon.weightings.index, columns=self.static.index).to_numpy(float)
        return compact(np.where(self.static.index.isin(frame.columns), given, values))

    def varying(self) -> list[str]:
        """The attributes that have a series."""
        return [attribute for attribute, frame in self._component.dynamic.items() if not frame.empty]

    def is_set(self, attribute: str) -> np.ndarray:
        """Which components have the attribute away from its default, in any snapshot."""
        default = self.defaults.at[attribute, "default"]
        if self.defaults.at[attribute, "typ"] is float:
            return ~np.isclose(self.series(attribute, default), default, rtol=0, atol=0, equal_nan=True).all(axis=0)
        if attribute not in self.static:
            return np.zeros(len(self.static), bool)
        return (self.static[attribute].notna() & (self.static[attribute] != default)).to_numpy(bool)

    def result_before(self, attribute: str) -> np.ndarray:
        """A saved result in the last snapshot before those that are read, or zero."""
        frame = self._component.dynamic[attribute]
        before = frame.iloc[frame.index.get_loc(self.horizon.weightings.index[0]) - 1]
        return np.nan_to_num(before.reindex(self.static.index).to_numpy(float))

    def ramp_limit(self, direction: str) -> np.ndarray:
        """Per unit, for "up" or "down". PyPSA takes it as 1 where only the limit on starting or stopping is given."""
        on_switching = self.values("ramp_limit_start_up" if direction == "up" else "ramp_limit_shut_down")
        limit = self.series(f"ramp_limit_{direction}")
        return np.where(np.isnan(limit), np.where(np.isnan(on_switching), np.inf, 1.0), limit)

    def held(
        self, attribute: str, capacity: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Close the per-unit range from `low` to `high` onto the set points in `attribute`."""
        target = self.series(attribute)
        usable = np.isfinite(capacity) & (capacity > 0)
        per_unit = target / np.where(usable, capacity, np.nan)
        held = (low - 1e-9 <= per_unit) & (per_unit <= high + 1e-9)
        self.ignore(~np.isnan(target) & ~held & ((target != 0) | (capacity != 0)), f"{attribute} outside the capacity")
        return compact(np.where(held, per_unit, low)), compact(np.where(held, per_unit, high))

    def ignore(self, where: np.ndarray, what: str) -> None:
        if np.any(where):
            warn(f"Not modelled: {what}, for the {self.kind} {self.named(where)}.")

    def refuse(self, where: np.ndarray, what: str) -> None:
        if np.any(where):
            raise ValueError(f"Cannot model {what}, as in the {self.kind} {self.named(where)}.")

    def refuse_piecewise(self) -> None:
        for attribute, frame in getattr(self._component, "piecewise", {}).items():
            if attribute != "capital_cost" and not frame.empty:
                self.refuse(self.static.index.isin(frame.columns.get_level_values(0)), f"a piecewise {attribute}")

    def _capacity(self, nominal: str, solved: bool) -> np.ndarray:
        given, extendable = self.values(nominal), self.flags(f"{nominal}_extendable")
        chosen = self.values(f"{nominal}_set")
        least = np.where(np.isnan(chosen), self.values(f"{nominal}_min"), chosen)
        most = np.where(np.isnan(chosen), self.values(f"{nominal}_max"), chosen)
        optimum = self.values(f"{nominal}_opt")
        # A unit that was added or changed after the optimisation has no result, or one that its limits rule out.
        allowed = np.isclose(optimum, np.clip(optimum, least, most), rtol=_SOLVER_ROUNDING, atol=_SOLVER_ROUNDING)
        optimised = solved & allowed & ((optimum != 0) | self._has_results())
        if (guessed := extendable & ~optimised & (least != most)).any():
            warn(
                f"The {self.kind} {self.named(guessed)} are extendable, but their capacities have not been "
                f"optimised. They keep {nominal}, within {nominal}_min and {nominal}_max; to use {nominal}_opt, "
                "optimise the network in PyPSA first."
            )
        if (vanished := extendable & optimised & (optimum == 0) & (given > 0)).any():
            warn(
                f"The {self.kind} {self.named(vanished)} have a {nominal}, but are left out since their {nominal}_opt "
                "is 0. If they were added after the optimisation, optimise the network again."
            )
        return np.where(extendable, np.where(optimised, np.maximum(optimum, 0.0), np.clip(given, least, most)), given)

    def _has_results(self) -> np.ndarray:
        """False for components that the saved power flows leave out. Files fill these in with zeros, and hide it."""
        flows = self._component.dynamic["p0" if "bus0" in self.static else "p"]
        return self.static.index.isin(flows.columns) | flows.empty
