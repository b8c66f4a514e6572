"""One kind of PyPSA component, over the snapshots that are read."""

from typing import Any

import numpy as np

from didiff.power._components import compact
from didiff.power._messages import listing, warn
from didiff.power._readers.buses import Buses


class Components:
    """The active components in `n.<kind>`, with PyPSA's choice between a series and a static value made."""

    def __init__(self, n: Any, kind: str, snapshots: Any, period: int | None, buses: Buses) -> None:
        self.kind = kind.replace("_", " ")
        self._component, self._snapshots, self._buses = n.components[kind], snapshots, buses
        static = self._component.static
        for attribute, frame in self._component.dynamic.items():
            if len(unknown := frame.columns.difference(static.index)):
                raise ValueError(f"There are series of {attribute} for {listing(unknown)}, which are not {self.kind}.")
        active = static["active"].to_numpy(bool)
        if period is not None and "build_year" in static:
            built = static["build_year"].to_numpy(float)
            active = active & (built <= period) & (period < built + static["lifetime"].to_numpy(float))
        self.static = static[active]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.static.index))

    def named(self, where: np.ndarray) -> str:
        return listing(self.static.index[np.atleast_2d(where).any(axis=0)])

    def drop(self, where: np.ndarray) -> None:
        self.static = self.static[~where]

    def bus(self, attribute: str = "bus") -> tuple[int, ...]:
        return self._buses.find(self.static[attribute], self.kind)

    def values(self, attribute: str, absent: float = np.nan) -> np.ndarray:
        """A static attribute. `absent` stands in for one that this version of PyPSA does not have."""
        if attribute not in self.static:
            return np.full(len(self.static), absent)
        return self.static[attribute].to_numpy(float, copy=True)

    def flags(self, attribute: str) -> np.ndarray:
        return self.values(attribute, 0.0) == 1

    def series(self, attribute: str, absent: float = np.nan) -> np.ndarray:
        values, frame = self.values(attribute, absent)[None], self._component.dynamic.get(attribute)
        if frame is None or frame.empty:
            return values
        given = frame.reindex(index=self._snapshots, columns=self.static.index).to_numpy(float)
        return compact(np.where(self.static.index.isin(frame.columns), given, values))

    def capacity(self, nominal: str, *, solved: bool) -> np.ndarray:
        """The capacity that a dispatch has to work with: for extendable components, the optimised one."""
        given, extendable = self.values(nominal), self.flags(f"{nominal}_extendable")
        if solved:  # a solver's zero can be slightly negative
            return np.where(extendable, np.maximum(self.values(f"{nominal}_opt"), 0.0), given)
        if extendable.any():
            warn(
                f"The {self.kind} {self.named(extendable)} are extendable, but their capacities have not been "
                f"optimised. They keep {nominal}; to use {nominal}_opt, optimise the network in PyPSA first."
            )
        return given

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
