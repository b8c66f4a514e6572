"""Programs that are compiled ahead of their call: quickly, and to be kept in a folder for the next run.

JAX's own disk cache finds a program by its lowered text, so each run would still trace and lower it, which takes
longer than the solve. Here a program is found by all that decides that text: the source of this package, the
libraries, their settings, the machine, and the structure of the arguments.
"""

import contextlib
import dataclasses
import functools
import hashlib
import logging
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

import didiff

_log = logging.getLogger("didiff.power")
_MOST_BYTES = 500 * 2**20  # room for the programs of a hundred networks or more
_SUFFIX = ".program"
_IN_MEMORY = 8  # programs
# By the numbers in a program's arguments. Full optimisation takes over twice as long as level 1 and runs a fifth
# faster, which pays only for months of snapshots. Level 0 halves the wait again, and runs four times slower.
_TINY, _LARGE = 5_000, 1_000_000


class _Compiled(NamedTuple):
    executable: Any  # from a list of arrays to a list of arrays
    outline: Any  # the result, with zeros for its arrays. Unlike its tree structure, that survives pickling.

    def __call__(self, arrays: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.outline), self.executable(arrays))


_recent: dict[Path, _Compiled] = {}


class AheadOfTime:
    """`function` under `jit`, kept in `folder` if one is given.

    Its arguments are arrays, and plain values that are static, in tuples and dataclasses.
    """

    def __init__(self, function: Callable[..., Any], folder: Path | None) -> None:
        self._function = function
        self._folder = folder

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        dynamic, static = eqx.partition((args, kwargs), eqx.is_array)
        arrays, structure = jax.tree.flatten(dynamic)

        def of_arrays(arrays: list[Any]) -> Any:
            args, kwargs = eqx.combine(jax.tree.unflatten(structure, arrays), static)
            return self._function(*args, **kwargs)

        key = repr([_surroundings(), self._function.__name__, _described((args, kwargs))])
        path = Path(self._folder or "", f"{_digest(key.encode()).decode()}{_SUFFIX}")
        program = _recent.pop(path, None)
        if program is None and self._folder is None:
            program = _compile(of_arrays, arrays)
        elif program is None:
            program = _load(path) or _store(path, _compile(of_arrays, arrays))
        _recent[path] = program
        for oldest in list(_recent)[:-_IN_MEMORY]:
            _recent.pop(oldest, None)
        return program(arrays)


def _compile(function: Callable[[list[Any]], Any], arrays: list[Any]) -> _Compiled:
    _log.info("Compiling, once for this equipment and this many snapshots")
    outline = None

    def flat(arrays: list[Any]) -> list[Any]:
        nonlocal outline
        result = function(arrays)
        outline = jax.tree.map(lambda _: 0, result)
        return jax.tree.leaves(result)

    lowered = jax.jit(flat).lower(arrays)
    with _without_jax_cache():
        executable = lowered.compile(_compiler_options(sum(array.size for array in arrays)))
    _log.info("Solving")
    return _Compiled(executable, outline)


@contextlib.contextmanager
def _without_jax_cache() -> Iterator[None]:
    """A program that came from JAX's own disk cache would be saved without its machine code."""
    enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()  # JAX reads that setting only once
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()


def _compiler_options(size: int) -> dict[str, Any]:
    """For the shortest wait, compilation and solve together. What `XLA_FLAGS` sets is left alone."""
    if size > _LARGE or jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if size < _TINY else 1}
    if jax.__version_info__ < (0, 11):  # which no longer has the older and quicker code generator
        options["xla_cpu_use_fusion_emitters"] = False
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _load(path: Path) -> _Compiled | None:
    try:
        digest, _, content = path.read_bytes().partition(b"\n")
        if digest != _digest(content):
            return None
        (code, inputs, outputs), outline = pickle.loads(content)
        # JAX binds its LAPACK kernels when it first lowers one, and a program that is loaded may call them.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
        executable = serialize_executable.deserialize_and_load(code, inputs, outputs, None, jax.devices()[:1])
    except Exception:  # missing or unusable, for whatever reason: it is compiled again
        return None
    _log.info("Solving with the program that an earlier run compiled")
    with contextlib.suppress(OSError):
        path.touch()  # the longest unused are the first to go
    return _Compiled(executable, outline)


def _store(path: Path, program: _Compiled) -> _Compiled:
    try:
        content = pickle.dumps((serialize_executable.serialize(program.executable), program.outline))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # what is in it gets run
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:  # so that no other run sees half a file
            Path(scratch, path.name).write_bytes(_digest(content) + b"\n" + content)
            os.replace(Path(scratch, path.name), path)
        _prune(path.parent)
    except Exception as error:  # a full disk, or a backend that cannot serialize: the run itself can go on
        _log.info("The compiled program is not kept: %s", error)
    return program


def _prune(folder: Path) -> None:
    room = _MOST_BYTES
    with contextlib.suppress(OSError):  # another run may be doing the same
        for path in sorted(folder.glob(f"*{_SUFFIX}"), key=lambda path: -path.stat().st_mtime):
            room -= path.stat().st_size
            if room < 0:
                path.unlink()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _surroundings() -> list[Any]:
    device = jax.devices()[0]
    settings = {name: str(value) for name, value in jax.config.values.items() if "log" not in name}
    versions = sys.version, jax.__version__, jaxlib.__version__, eqx.__version__, np.__version__
    machine = platform.machine(), _processor(), device.platform, device.device_kind
    return [_source(), versions, machine, os.environ.get("XLA_FLAGS"), sorted(settings.items())]


@functools.cache
def _processor() -> str:
    """The code uses every instruction that the processor has, and a home folder may serve several machines."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.processor()} {platform.node()}"


@functools.cache
def _source() -> bytes:
    return _digest(b"".join(path.read_bytes() for path in sorted(Path(didiff.__file__).parent.rglob("*.py"))))


def _described(value: Any) -> Any:
    """All that tracing can see of an argument."""
    if eqx.is_array(value):
        return "array", value.shape, str(value.dtype)
    if isinstance(value, didiff.Status):
        return "status", _described(value.code)
    if dataclasses.is_dataclass(value):
        return type(value).__name__, [_described(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        return {name: _described(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_described(entry) for entry in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"A kept program cannot take an argument of type {type(value).__name__}.")
