"""Statuses as small integers, which are easy to count and to store."""

import jax
import jax.numpy as jnp

import didiff as dd

NAMES = (
    "solved",
    "infeasible",
    "unbounded",
    "not_convex",
    "non_finite",
    "out_of_steps",
    "numerical_failure",
    "not_a_solution",
    "not_smooth",
    "inaccurate",
)


def index(status: "dd.Status") -> jax.Array:
    """The place of a status in `NAMES`."""
    return jnp.argmax(jnp.stack([status == getattr(dd.Status, name) for name in NAMES]), axis=0)
