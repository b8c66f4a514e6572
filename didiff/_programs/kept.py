"""A `jit` whose programs outlive the process.

JAX's own disk cache finds a program by its lowered text, so each process still traces and lowers it, which takes
longer than most solves. Outside the user's `jit` we compile the program ourselves. So we can find it again by its
arguments, choose how hard XLA works on it, and let it serve batches of any size.
"""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.extend.backend import register_backend_cache

from .folder import default_folder
from .key import settings
from .primitive import Operation
from .program import Arguments, ArrayType, Call

CALLS_IN_MEMORY = 128  # each with its batches and derivatives


class Kept:
    """`function` as under `equinox.filter_jit`: the arrays in its arguments are traced, and other leaves are static.

    An eager call runs a kept program, also under `vmap`, `grad` and `jvp`. Under `jit` this is a plain `jit`.

    Args:
        function: returns a pytree of arrays, and closes over no tracer.
        folder: where programs are kept. By default `DIDIFF_CACHE` decides, at each call. None is memory alone.
        implicit: whether the function runs a search that its derivatives need not repeat. It then returns
            `(result, found)`, and takes two keywords. `found` is None, or what an earlier call with equal arguments
            found, which must have no derivative. `throw` says whether a derivative that fails raises, or is NaN.
            Callers give `throw`, and get only the result.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        folder: Path | Literal["default"] | None = "default",
        *,
        implicit: bool = False,
    ):
        self._function, self._folder, self._implicit = function, folder, implicit

        def flat(arguments: Arguments, arrays: list[Any]) -> Any:
            args, kwargs = arguments.filled(arrays)
            return function(*args, **kwargs, found=None)[0] if implicit else function(*args, **kwargs)

        flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "function")
        self._jit = jax.jit(flat, static_argnums=0)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not is_eager():
            return self.jitted(*args, **kwargs)
        others = dict(kwargs)
        throw = bool(others.pop("throw")) if self._implicit else False
        arguments, arrays = Arguments.split(args, others)
        types = [jax.typeof(array) for array in arrays]
        if not all(map(_is_plain, types)):
            return self.jitted(*args, **kwargs)
        inputs = tuple(map(ArrayType.of, types))
        folder = default_folder() if self._folder == "default" else self._folder
        call = _shared_call(self._function, self._implicit, arguments, inputs, folder, settings())
        outputs = Operation(call, throw)(*arrays)
        return call.layout.structure.unflatten(outputs[: call.layout.results])

    def jitted(self, *args: Any, **kwargs: Any) -> Any:
        """The same through a plain `jit`, for a function that uses several devices."""
        return self._jit(*Arguments.split(args, kwargs))


def is_eager() -> bool:
    """Whether operations run at once on one device, as under `grad` and `vmap` but not under `jit` or in `scan`."""
    if jax.config.jax_disable_jit or jax.config.jax_debug_nans or jax.config.jax_debug_infs:  # type: ignore[attr-defined]
        return False  # These ask JAX to look inside the program.
    # Only a trace that builds a program takes up an operation on a constant.
    return jax.sharding.get_abstract_mesh().empty and not isinstance(jax.device_put(False), jax.core.Tracer)


def with_traced_scalars(tree: Any) -> Any:
    """The tree with arrays for its Python numbers, so that another value is no reason to compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, int | float) else leaf, tree)


def _is_plain(aval: Any) -> bool:
    return aval.sharding.mesh.empty and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


@lru_cache(maxsize=CALLS_IN_MEMORY)
def _shared_call(
    function: Callable[..., Any],
    implicit: bool,
    arguments: Arguments,
    inputs: tuple[ArrayType, ...],
    folder: Path | None,
    settings: tuple[Any, ...],
) -> Call:
    """One object for all equal calls under equal settings. It holds what has been compiled for them."""
    return Call(function, implicit, arguments, inputs, folder)


register_backend_cache(_shared_call, "didiff's kept programs")  # so that `jax.clear_caches` empties it
