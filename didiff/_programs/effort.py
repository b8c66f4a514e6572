"""How hard XLA works on a program, by the work that the program has done.

Compiling takes a time in proportion to the number of operations, and running to that number times their mean size. So
the number cancels, and the work of a call is its `width`: the mean number of entries in the result of an operation.
"""

import os
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

OVERHEAD = 50  # the work of launching an operation, in entries
# The work after which each effort above the least has repaid its compilation.
REPAYS_EFFORT = (100_000, 5_000_000)
REPAYS_SIZE = 500_000  # the work lost to padding, after which a batch gets a program of its own size


def width(jaxpr: Jaxpr) -> int:
    sizes = list(_sizes(jaxpr))
    return sum(sizes) // max(len(sizes), 1)


def effort_for(work: int) -> int:
    """0, 1 or 2. Of efforts that are the same to the compiler, it is the highest."""
    effort = sum(work >= threshold for threshold in REPAYS_EFFORT)
    while effort < len(REPAYS_EFFORT) and compiler_options(effort + 1) == compiler_options(effort):
        effort += 1
    return effort


def compiler_options(effort: int) -> dict[str, Any]:
    """The highest effort is XLA's default. What `XLA_FLAGS` sets is left alone."""
    if effort == len(REPAYS_EFFORT) or jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": effort}
    if jax.__version_info__ < (0, 11):  # which no longer has the older and quicker code generator
        options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


def _sizes(jaxpr: Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        for one in inner:
            yield from _sizes(one)
        if not inner:
            yield sum(getattr(var.aval, "size", 0) for var in equation.outvars)
