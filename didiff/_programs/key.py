"""The name of a kept program: a digest of all that decides it.

That is the source of this package, the libraries, their settings and the machine, and then one of two things.

- A description of the call, which needs no trace. It is made only of what is known to tell all: plain values, this
  package's own classes and functions, and the jaxprs of the user's functions in JAX's own primitives.
- The lowered text, wherever the call holds anything else, such as a class or a primitive of the user's. Its name would
  be only a guess at what it does.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy
from jax.extend.backend import get_default_device
from jax.extend.core import Literal, Primitive, primitives
from jax.sharding import AbstractMesh, Mesh, NamedSharding
from jax.tree_util import PyTreeDef

from .._problem.traced import TracedProgram
from .._problem.walker import is_jaxpr
from .program import Batches, Call, Program

_PACKAGE = Path(__file__).parent.parent
_ENVIRONMENT = ("XLA_", "EQX_")  # the prefixes of the variables that the compiler and Equinox read
_IRRELEVANT = ("_log_", "logging", "_cache")  # in the names of JAX's settings


class _OpaqueError(Exception):
    """A value may hold behaviour that no description shows."""


def settings() -> tuple[Any, ...]:
    """JAX's settings as this thread sees them, to tell programs apart within a process."""
    values = jax.config.values
    return tuple([values[name] for name in _relevant_settings()])


def of_description(program: Program, batches: Batches, inner: tuple[int, ...]) -> str | None:
    """The name for all sizes of the outermost batch, or None if the program cannot be described."""
    try:
        return _name(_described((program, batches, inner)))
    except _OpaqueError:
        return None


def of_text(text: str, jaxpr: Any, program: Program) -> str | None:
    """The text must list the unused inputs too. It shows no weak types, nor with JAX 0.12 the values of constants."""
    constants = [_described(np.asarray(array)) for array in _constants(jaxpr)]
    return _name([text, constants, repr(program.inputs), repr(program.outputs)])


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays of numbers in an open or closed jaxpr, and in all those inside it."""
    opened = getattr(jaxpr, "jaxpr", jaxpr)
    operands = [*opened.outvars, *(var for equation in opened.eqns for var in equation.invars)]
    for array in [*getattr(jaxpr, "consts", ()), *(var.val for var in operands if isinstance(var, Literal))]:
        is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
        yield jax.random.key_data(array) if is_key else array
    for value in (value for equation in opened.eqns for value in equation.params.values()):
        for inner in filter(is_jaxpr, value if isinstance(value, tuple) else [value]):
            yield from _constants(inner)


def _name(program: Any) -> str | None:
    # The code that runs is that which was imported. If the files have changed since, no digest is sure to be its own.
    if _IMPORTED_SOURCE is None or _source() != _IMPORTED_SOURCE:
        return None
    device = get_default_device()
    versions = sys.version, *(library.__version__ for library in (jax, jaxlib, eqx, np, scipy))
    machine = platform.platform(), _processor(), device.client.platform_version, device.device_kind, device.id
    environment = sorted(item for item in os.environ.items() if item[0].startswith(_ENVIRONMENT))
    configuration = list(zip(_relevant_settings(), map(str, settings()), strict=True))
    everything = [_IMPORTED_SOURCE, versions, machine, environment, configuration, program]
    return hashlib.sha256(repr(everything).encode()).hexdigest()


@functools.cache
def _relevant_settings() -> list[str]:
    return sorted(name for name in jax.config.values if not any(part in name for part in _IRRELEVANT))


def _source() -> str | None:
    """None if it cannot be read, as in a frozen application."""
    try:
        digests = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_PACKAGE.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"".join(digests)).hexdigest() if digests else None


_IMPORTED_SOURCE = _source()


@functools.cache
def _processor() -> str:
    """The code uses every instruction that the processor has, and a home folder may serve several machines."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.processor()} {platform.node()}"


def _described(value: Any) -> Any:
    """Nested lists of plain values, whose `repr` is the same in two processes only for values that trace alike."""
    kind = type(value)
    if value is None or kind in (bool, int, float, complex, str, bytes):
        return value
    if kind in (tuple, list):
        return [kind.__name__, *map(_described, value)]
    if kind is dict:
        return ["dict", *map(_described, value.items())]
    if isinstance(value, np.dtype):
        return ["dtype", str(value)]
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return ["array", str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, type | types.FunctionType):
        return _named(value)
    if isinstance(value, PyTreeDef):
        return ["tree", _described(value.node_data()), *map(_described, value.children())]
    return [_named(kind), _described(_parts(value))]


def _parts(value: Any) -> Any:
    """All that decides an object of one of our classes, or of a library's."""
    if isinstance(value, Call):
        return value.function, value.implicit, value.arguments, value.inputs
    if isinstance(value, TracedProgram):
        return value.key
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, tuple):
        return tuple(value)
    if _library(type(value)) != "didiff":
        return _parts_in_library(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    if hasattr(value, "identity"):
        return value.identity
    raise _OpaqueError


def _parts_in_library(value: Any) -> Any:
    """Of what may stand in a jaxpr on one device, or in a tree structure."""
    if isinstance(value, Primitive) and value in _primitives_of_jax():
        return value.name
    if isinstance(value, jax.core.ShapedArray):
        return value.shape, value.dtype, value.weak_type, value.sharding
    if isinstance(value, NamedSharding) and value.mesh.empty:
        return None
    if isinstance(value, Mesh | AbstractMesh) and value.empty:
        return None
    if type(value).__name__ == "UnspecifiedValue":  # the sharding of an argument of an inner `jit`
        return None
    if type(value).__name__ == "_Missing":  # a field that an Equinox module does not have
        return None
    raise _OpaqueError


@functools.cache
def _primitives_of_jax() -> set[Primitive]:
    modules = primitives, jax.lax, jax.lax.linalg
    return {value for module in modules for value in vars(module).values() if isinstance(value, Primitive)}


def _named(definition: Any) -> str:
    """A class or function whose code the source and the versions settle. One defined in a function may hold state."""
    library = _library(definition)
    of_library = isinstance(definition, type) and library in ("builtins", "numpy", "jax", "jaxlib", "equinox")
    if not (library == "didiff" or of_library) or "<" in definition.__qualname__:
        raise _OpaqueError
    return f"{definition.__module__}.{definition.__qualname__}"


def _library(definition: Any) -> str:
    return str(definition.__module__).partition(".")[0]
