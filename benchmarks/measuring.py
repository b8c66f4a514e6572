"""The process in which one figure is measured."""

import os
import pkgutil
import time
import warnings

import jax

from benchmarks import manual


def measure(figure: str) -> list[manual.Row | manual.Phrase]:
    """In float64, and with no program kept from an earlier run. Rows are printed as they come."""
    os.environ["DIDIFF_CACHE"] = ""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.filterwarnings("ignore", category=UserWarning, module="cvxpy")
    warnings.filterwarnings("ignore", "Solution may be inaccurate|JAXopt is no longer maintained")
    items, start = [], time.perf_counter()
    for item in pkgutil.resolve_name(f"benchmarks.{figure}")():
        print(figure, manual.line(item.values() if isinstance(item, dict) else item), flush=True)
        items.append(item)
    print(f"{figure} took {time.perf_counter() - start:.0f} s", flush=True)
    return items
