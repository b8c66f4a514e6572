"""The equipment of a network, one table for each kind.

Every leaf is an array of floats. Those with two axes are series: one row for each snapshot, or a single row that holds
throughout. Whatever decides the shape of the dispatch problem is a static tuple, so that a network can be an argument
of `jit` and `grad`. Limits that end in `_pu` are fractions of a capacity, and so follow it when it changes.
"""

import dataclasses
from typing import Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Networks hold NumPy arrays, which stay float64 whatever JAX is set to, until a user puts JAX arrays in their place.
Values: TypeAlias = Array | np.ndarray
Each: TypeAlias = Float[Values, " units"]
Series: TypeAlias = Float[Values, "#hours units"]
_Table = TypeVar("_Table", "Lines", "Storage")


class Generators(eqx.Module):
    """Output lies between `min_pu` and `max_pu` times `capacity`, and is priced by `Segments`."""

    names: tuple[str, ...] = eqx.field(static=True)
    carriers: tuple[str, ...] = eqx.field(static=True)
    bus: tuple[int, ...] = eqx.field(static=True)
    ramp_up_pu: tuple[float, ...] = eqx.field(static=True)  # from one snapshot to the next; inf is no limit
    ramp_down_pu: tuple[float, ...] = eqx.field(static=True)
    capacity: Each  # MW
    min_pu: Series
    max_pu: Series
    fixed_cost: Each  # an hour, whatever the output


class Segments(eqx.Module):
    """The pieces of the generators' convex cost curves. Those of one generator cover the line from -inf to inf."""

    generator: tuple[int, ...] = eqx.field(static=True)
    start_pu: tuple[float, ...] = eqx.field(static=True)
    end_pu: tuple[float, ...] = eqx.field(static=True)
    cost: Series  # per MWh
    quadratic_cost: Series  # per MW^2 h
    co2: Series  # t/MWh

    @classmethod
    def one_each(cls, cost: Series, quadratic_cost: Series, co2: Series) -> Self:
        count = cost.shape[1]
        return cls(tuple(range(count)), (-np.inf,) * count, (np.inf,) * count, cost, quadratic_cost, co2)


class Lines(eqx.Module):
    """Lines and transformers: reactance x flow = angle at `source` - angle at `target` - shift."""

    names: tuple[str, ...] = eqx.field(static=True)
    source: tuple[int, ...] = eqx.field(static=True)
    target: tuple[int, ...] = eqx.field(static=True)
    reactance: tuple[float, ...] = eqx.field(static=True)  # radians per MW
    shift: tuple[float, ...] = eqx.field(static=True)  # radians
    capacity: Each  # MW, in either direction
    max_pu: Series
    min_flow: Each  # MW; these two stand for limits on the angle difference, which extra capacity does not relax
    max_flow: Each


class Links(eqx.Module):
    """Controllable flows, such as DC lines: `source` gives the flow, and `target` gets `efficiency` times it."""

    names: tuple[str, ...] = eqx.field(static=True)
    source: tuple[int, ...] = eqx.field(static=True)
    target: tuple[int, ...] = eqx.field(static=True)
    capacity: Each  # MW
    min_pu: Series
    max_pu: Series
    efficiency: Series
    cost: Series  # per MWh
    quadratic_cost: Series  # per MW^2 h

    @classmethod
    def none(cls) -> Self:
        row = np.zeros((1, 0))
        return cls((), (), (), np.zeros(0), row, row, row, row, row)


class Storage(eqx.Module):
    """Batteries and reservoirs."""

    names: tuple[str, ...] = eqx.field(static=True)
    bus: tuple[int, ...] = eqx.field(static=True)
    cyclic: tuple[bool, ...] = eqx.field(static=True)  # ends where it starts, and then `initial` has no effect
    power: Each  # MW
    energy: Each  # MWh
    initial: Each  # MWh
    charge_pu: Series  # of `power`
    discharge_pu: Series
    min_level_pu: Series  # of `energy`
    max_level_pu: Series
    charge_efficiency: Series
    discharge_efficiency: Series
    standing_loss: Series  # fraction of the level, an hour
    inflow: Series  # MW, which may be spilled
    charge_cost: Series  # per MWh
    discharge_cost: Series
    holding_cost: Series  # per MWh and hour

    @classmethod
    def build(
        cls,
        names: tuple[str, ...],
        bus: tuple[int, ...],
        cyclic: tuple[bool, ...],
        power: Each,
        energy: Each,
        **given: Any,
    ) -> Self:
        """Storage that starts empty, loses nothing and costs nothing, except as `given`."""
        zero, one = np.zeros((1, len(names))), np.ones((1, len(names)))
        ideal = {
            "initial": zero[0],
            **dict.fromkeys(["charge_pu", "discharge_pu", "max_level_pu"], one),
            **dict.fromkeys(["charge_efficiency", "discharge_efficiency"], one),
            **dict.fromkeys(["min_level_pu", "standing_loss", "inflow"], zero),
            **dict.fromkeys(["charge_cost", "discharge_cost", "holding_cost"], zero),
        }
        return cls(names, bus, cyclic, power, energy, **(ideal | given))

    @classmethod
    def none(cls) -> Self:
        return cls.build((), (), (), np.zeros(0), np.zeros(0))


def joined(first: _Table, second: _Table) -> _Table:
    """One table with the units of both."""

    def join(left: Any, right: Any) -> Any:
        if isinstance(left, tuple):
            return left + right
        xp = array_module(left, right)
        hours: tuple[int, ...] = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
        return xp.concatenate([xp.broadcast_to(a, (*hours, a.shape[-1])) for a in (left, right)], axis=-1)

    return type(first)(*(join(getattr(first, f.name), getattr(second, f.name)) for f in dataclasses.fields(first)))


def reordered(table: _Table, order: np.ndarray) -> _Table:
    """The table with the units at the positions `order`."""

    def take(values: Any) -> Any:
        return tuple(values[unit] for unit in order) if isinstance(values, tuple) else values[..., order]

    return type(table)(*(take(getattr(table, field.name)) for field in dataclasses.fields(table)))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*trees: Any) -> Any:
    """NumPy for concrete values, for which JAX would compile each operation, and JAX for traced ones."""
    return jnp if is_traced(trees) else np


def compact(series: Any) -> np.ndarray:
    """A series as float64, in one row if it never changes. Matrices made of such rows are shared by all blocks."""
    series = np.atleast_2d(np.array(series, dtype=float))
    return series[:1].copy() if (series == series[:1]).all() else series


def static(values: Any) -> tuple[Any, ...]:
    """Plain Python values, which hash and compare as static fields must."""
    return tuple(np.asarray(values).tolist())
