"""The options of other solvers, in didiff's terms."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

import didiff as dd

TOLERANCES = (
    "tol",
    "eps",
    "eps_abs",
    "eps_rel",
    "tol_feas",
    "tol_gap_abs",
    "tol_gap_rel",
    "abstol",
    "reltol",
    "feastol",
)
STEP_LIMITS = ("max_steps", "max_iter", "max_iters")
MOST_STEPS = 2**31 - 1  # Without x64, steps are counted in 32 bits.

# Tolerances are often set far below what can be met, to get a solver's best. None is taken below this power of the
# machine epsilon: 1e-11 in float64 and 1e-5 in float32. A polished solution is exact to rounding in any case.
TIGHTEST = 0.7


def configured(solver: Any, arguments: Mapping[str, Any], dtype: Any) -> Any:
    """One of didiff's solvers, with the tolerance and the limit on steps that the arguments ask for."""
    changes: dict[str, Any] = {}
    if tolerances := [float(arguments[name]) for name in TOLERANCES if name in arguments]:
        changes["tol"] = max(min(tolerances), float(jnp.finfo(dtype).eps) ** TIGHTEST)
    if limits := [int(min(float(arguments[name]), MOST_STEPS)) for name in STEP_LIMITS if name in arguments]:
        changes["max_steps"] = min(limits)
    return replace(solver or dd.InteriorPoint(), **changes) if changes else solver


def meaningless(arguments: Mapping[str, Any]) -> list[str]:
    """The names of the other arguments."""
    return [name for name in arguments if name not in (*TOLERANCES, *STEP_LIMITS)]


class Ignored:
    """Warns about each option the first time that it is ignored."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def warn(self, names: list[str]) -> None:
        if new := [name for name in names if name not in self._seen]:
            self._seen.update(new)
            warnings.warn(
                f"didiff ignores {', '.join(f'`{name}`' for name in new)}. It uses its own solver, which takes a "
                "tolerance and a limit on steps. For a warm start, pass an earlier solution to a layer as `init`.",
                stacklevel=3,
            )
