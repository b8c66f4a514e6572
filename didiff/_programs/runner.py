"""Which build of a program answers a call, and when another is worth compiling.

The rule is that for renting or buying: go on with what there is until the time lost would have paid for a better build.
Time is estimated from calls and sizes and never read from a clock, so that a run can be repeated.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.backend import get_default_device

from .builds import Build, Builder
from .effort import OVERHEAD, REPAYS_SIZE, effort_for, repays_more
from .program import Batches, Derivative, Program, batch_sizes, batched


class Runner:
    """Runs one program, on any size of its outermost batch. `inner` has the sizes of the other batches."""

    def __init__(self, program: Program, batches: Batches, inner: tuple[int, ...]):
        self._program, self._batches = program, batches
        self._builder = Builder(program, batches, inner)
        self._builds: dict[int, Build] = {}  # by batch size, which is 1 where there is no batch
        self._done: Counter[int] = Counter()  # the work of each build
        self._wasted: Counter[int] = Counter()  # the work lost on each size that has no build of its own

    def __call__(self, arrays: Sequence[Any], throw: bool) -> list[Any]:
        if not _on_default_device(arrays):
            return self._jitted[throw](*arrays)
        size = batch_sizes(self._batches, arrays)[0] if self._batches else 1
        build = self._build_for(size)
        outputs = build.executable(*arrays) if build.size == size else self._in_pieces(build, arrays, size)
        if throw and isinstance(self._program, Derivative) and any(np.isnan(output).any() for output in outputs):
            # Only a callback can raise from compiled code, and a program with one cannot be kept. So a kept derivative
            # gives NaN where it fails. If that is the cause of this NaN, the plain program raises the error.
            return self._jitted[True](*arrays)
        return outputs

    @cached_property
    def _jitted(self) -> dict[bool, Any]:
        return {throw: jax.jit(batched(self._program, self._batches, throw)) for throw in (False, True)}

    def _build_for(self, size: int) -> Build:
        if size not in self._builds and size not in self._wasted:
            self._builds |= self._builder.stored(size, known=self._builds)
        build = self._builds.get(size) or self._substitute(size) or self._built(size, effort=0)
        self._done[build.size] += _work(build, size)
        done = self._done[build.size]
        return self._built(build.size, effort_for(done)) if repays_more(done, build.effort) else build

    def _substitute(self, size: int) -> Build | None:
        """The cheapest build of another size, until padding has cost as much as one of this size."""
        # A callback would see the padding.
        usable = [build for build in self._builds.values() if build.size and not build.calls_back]
        if not usable or not size:
            return None
        best = min(usable, key=lambda build: _work(build, size))
        self._wasted[size] += _work(best, size) - (OVERHEAD + best.width * size)
        return best if self._wasted[size] < REPAYS_SIZE[best.effort] else self._built(size, best.effort)

    def _built(self, size: int, effort: int) -> Build:
        self._builds[size] = self._builder.build(size, effort)
        return self._builds[size]

    def _in_pieces(self, build: Build, arrays: Sequence[Any], size: int) -> list[Any]:
        """Cut and pad with NumPy, since JAX would compile each such operation for each shape."""
        mapped = self._batches[0]
        arrays = [np.asarray(array) if cut else array for array, cut in zip(arrays, mapped, strict=True)]
        pieces = []
        for start in range(0, size, build.size):
            # Copies of the last element fill the last piece. They are valid input, and need no more steps than it does.
            elements = np.minimum(np.arange(start, start + build.size), size - 1)
            piece = [array[elements] if cut else array for array, cut in zip(arrays, mapped, strict=True)]
            pieces.append(build.executable(*piece))
        return jax.device_put([np.concatenate(parts)[:size] for parts in zip(*pieces, strict=True)])


def _work(build: Build, size: int) -> int:
    """Of one batch of this size, in as many pieces as the build needs."""
    pieces = -(-size // max(build.size, 1))
    return pieces * (OVERHEAD + build.width * build.size)


def _on_default_device(arrays: Sequence[Any]) -> bool:
    device = get_default_device()
    if device.platform == "cpu" == jax.default_backend() and jax.device_count() == 1:  # There is nowhere else.
        return True
    return all(array.devices() == {device} for array in arrays if isinstance(array, jax.Array))
