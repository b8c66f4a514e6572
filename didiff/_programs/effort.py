"""How hard XLA works on a program, by the work that the program has done.

Compiling takes a time in proportion to the number of operations, and running to that number times their mean size. So
the number cancels, and the work of a call is its `width`: the mean number of entries in the result of an operation.
"""

import os
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

# Chosen on a CPU with the models `sparsemax`, `capped_softmax` and `charging` of the benchmarks. A unit of work takes
# 15 to 50 microseconds at effort 0, and 3 to 6 at effort 1. Effort 2 gains little more. The three compile in about
# 3, 8 and 20 seconds.
OVERHEAD = 20  # the work of launching an operation
REPAYS_EFFORT = (300_000, 20_000_000)  # the work after which efforts 1 and 2 are worth compiling
REPAYS_SIZE = (300_000, 3_000_000, 6_000_000)  # by effort: the work lost to padding that is worth another batch size
# A first build counts on this many calls. The width knows nothing of loops, and a large problem takes several times the
# steps of a small one, so too little effort costs more than too much.
EXPECTED_CALLS = 30


def width(jaxpr: Jaxpr) -> int:
    sizes = list(_sizes(jaxpr))
    return sum(sizes) // max(len(sizes), 1)


def effort_for(work: int) -> int:
    """0, 1 or 2. Of efforts that are the same to the compiler, it is the highest."""
    effort = sum(work >= threshold for threshold in REPAYS_EFFORT)
    while effort < len(REPAYS_EFFORT) and compiler_options(effort + 1) == compiler_options(effort):
        effort += 1
    return effort


def repays_more(work: int, effort: int) -> bool:
    """Whether this much work is worth a higher effort than a build has."""
    return effort < len(REPAYS_EFFORT) and work >= REPAYS_EFFORT[effort]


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
