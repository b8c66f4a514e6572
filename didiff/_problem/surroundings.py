"""What a Python function can see, so that its trace is reused only while none of that has changed."""

from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import numpy as np

MOST_OBJECTS = 5000


@dataclass(frozen=True)
class Surroundings:
    """The identity of each object that a function reaches by name, and the contents of its NumPy arrays.

    The objects are kept, so that no other can take an identity.
    """

    marks: list[Any]
    objects: list[Any] = field(compare=False)

    @classmethod
    def of(cls, function: Any) -> "Surroundings | None":
        """None if there is too much to keep track of."""
        objects, names, seen = [function], set[str](), set()
        marks: list[Any] = []
        for value in objects:  # The list grows.
            marks.append(id(value))
            if id(value) in seen:
                continue
            seen.add(id(value))
            if isinstance(value, np.ndarray):
                marks.append(hash(value.tobytes()))
            elif isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
                names |= _names(value.__code__)
                objects += _named_by(value)
            elif isinstance(value, dict | list | tuple):
                objects += value.values() if isinstance(value, dict) else value
            else:
                owners = (value, *(value if isinstance(value, type) else type(value)).__mro__)
                tables = [getattr(owner, "__dict__", {}) for owner in owners]
                objects += [table[name] for table in tables for name in sorted(names) if name in table]
            if len(objects) > MOST_OBJECTS:
                return None
        return cls(marks, [value for value in objects if value is not function])


def _names(code: Any) -> set[str]:
    """Of the globals and attributes that some code mentions."""
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if hasattr(inner, "co_names")))


def _named_by(function: FunctionType) -> list[Any]:
    found = [function.__globals__[name] for name in sorted(_names(function.__code__)) if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # The name has no value yet.
            continue
    return [*found, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
