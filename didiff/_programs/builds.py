"""Compile a program, or load what an earlier process compiled."""

import functools
import logging
import pickle
import uuid
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_default_device

from . import effort as efforts
from . import folder, key
from .folder import Entry
from .notice import explained_wait
from .program import Batches, Layout, Program, batched

_log = logging.getLogger("didiff.programs")


class Build(NamedTuple):
    """A compiled program."""

    executable: Any
    size: int  # of the outermost batch
    effort: int
    width: int  # the work for one element of that batch
    calls_back: bool = False  # into Python, which ties it to this process


class Builder:
    """The builds of one program. `inner` has the sizes of its batches, but for the outermost."""

    def __init__(self, program: Program, batches: Batches, inner: tuple[int, ...]):
        self._program, self._batches, self._inner = program, batches, inner
        self._folder = program.call.folder
        # Without a name that tells all about it, a program is found by its lowered text.
        self._name = None if self._folder is None else key.of_description(program, batches, inner)

    def stored(self, size: int, known: Container[int]) -> dict[int, Build]:
        """The stored build that comes nearest to this batch size, by its own size, if that is not among the `known`."""
        if self._name is None:
            return {}

        def distance(entry: Entry) -> tuple[float, int]:
            return abs(np.log((entry.size + 1) / (size + 1))), -entry.effort

        for entry in sorted(folder.entries(self._folder, self._name), key=distance):
            if entry.size in known:
                break
            if build := self._load(entry):
                return {entry.size: build}
        return {}

    def build(self, size: int, effort: int) -> Build:
        """With at least this effort, and with more if the program is large."""
        if self._name is not None and (build := self._best_stored(self._name, size, effort)):
            return build
        with explained_wait(is_kept=self._folder is not None):
            return self._traced_build(size, effort)

    def _traced_build(self, size: int, effort: int) -> Build:
        _log.info("Compiling, once for problems of this shape")
        function = batched(self._program, self._batches, throw=False)
        # A program that came from JAX's own disk cache would be saved without its machine code. A new name misses it.
        unique = "" if self._folder is None else f"_{uuid.uuid4().hex}"
        function.__name__ = f"didiff{unique}"
        # Without its unused inputs, the text would not tell `lambda a, b: a` from `lambda a, b: b`.
        traced = jax.jit(function, keep_unused=True).trace(*self._input_types(size))
        width = efforts.width(traced.jaxpr.jaxpr)
        effort = max(effort, efforts.effort_for(efforts.EXPECTED_CALLS * width))
        lowered = traced.lower()
        text = lowered.as_text().replace(unique, "")
        calls_back = "callback" in text

        name = self._name
        if name is None and self._folder is not None and not calls_back:
            name = key.of_text(text, traced.jaxpr, self._program)
            if name is not None and (build := self._best_stored(name, size, effort)):
                return build
        executable = lowered.compile(efforts.compiler_options(effort))
        build = Build(executable, size, effort, -(-width // max(size, 1)), calls_back)
        if name is not None and not calls_back:
            self._store(Entry(name, size, effort), build)
        _log.info("Solving")
        return build

    def _input_types(self, size: int) -> list[jax.ShapeDtypeStruct]:
        sizes = (size, *self._inner)
        return [
            one.abstract(tuple(sizes[level] for level, mapped in enumerate(self._batches) if mapped[at]))
            for at, one in enumerate(self._program.inputs)
        ]

    def _best_stored(self, name: str, size: int, effort: int) -> Build | None:
        entries = [entry for entry in folder.entries(self._folder, name) if entry.size == size]
        entries = [entry for entry in entries if entry.effort >= effort]
        return next(filter(None, map(self._load, sorted(entries, reverse=True))), None)

    def _store(self, entry: Entry, build: Build) -> None:
        layout = self._program.call.layout
        try:
            # Unlike a tree structure, a tree survives pickling. A program without a name is traced, and needs neither.
            outline = None if self._name is None else layout.structure.unflatten([0] * layout.results)
            code = serialize_executable.serialize(build.executable)
            folder.write(self._folder, entry, pickle.dumps((code, build.width, outline, layout.types, layout.varying)))
        except Exception as error:  # A full disk, or a backend that cannot serialise. The call itself can go on.
            _log.info("The compiled program is not kept: %s", error)

    def _load(self, entry: Entry) -> Build | None:
        try:
            code, width, outline, types, varying = pickle.loads(folder.read(self._folder, entry))
            _bind_lapack()
            device = get_default_device()
            binary, inputs, outputs = code
            executable = serialize_executable.deserialize_and_load(binary, inputs, outputs, device.client, [device])
        except Exception as error:  # Whatever is wrong with it, it is compiled again.
            _log.debug("A kept program cannot be used: %s", error)
            return None
        _log.info("Solving with the program that an earlier run compiled")
        call = self._program.call
        call.known_layout = call.known_layout or Layout(jax.tree.structure(outline), types, varying)
        return Build(_with_usual_types(executable), entry.size, entry.effort, width)


def _with_usual_types(executable: Any) -> Callable[..., list[Any]]:
    """In JAX 0.12.1 the results of a loaded program have types that equal no others, which `grad` refuses."""

    def is_usual(array: Any) -> bool:
        return jax.typeof(array) == jax.core.ShapedArray(array.shape, array.dtype, array.weak_type)

    def run(*arrays: Any) -> list[Any]:
        outputs = executable(*arrays)
        return outputs if all(map(is_usual, outputs[:1])) else jax.device_put(list(map(np.asarray, outputs)))

    return run


@functools.cache
def _bind_lapack() -> None:
    """JAX binds its LAPACK kernels when it first lowers one, and a program that is loaded may call them."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
