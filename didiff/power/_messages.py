"""What the warnings and errors of this package share."""

import importlib
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType

NO_FACTORS = (
    "This network has no emission factors. Give them in a CSV with the columns `carrier` (or `generator`) and "
    "`t_per_mwh`, through `--factors FILE` or `network.with_factors(FILE)`."
)
SHOWN = 5e-4  # less does not show in three decimals


class NetworkWarning(UserWarning):
    """Something in the input is modelled differently from how it was given, or not at all."""


def warn(message: str) -> None:
    warnings.warn(message, NetworkWarning, stacklevel=2)


def listing(names: Iterable[object], most: int = 5) -> str:
    """The first few distinct names, quoted, and a count of the rest."""
    distinct = dict.fromkeys(str(name) for name in names)
    return first_few([repr(name) for name in distinct], most)


def first_few(entries: Sequence[str], most: int = 5) -> str:
    """As they are written, and a count of the rest."""
    shown = ", ".join(entries[:most])
    return shown if len(entries) <= most else f"{shown} and {len(entries) - most:,} more"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def money(amount: float, sign: str = "") -> str:
    """In cents, unless the currency is so large that they would hide the amount. A `sign` of "+" shows it always."""
    return f"{amount:{sign}z,.2f}" if abs(amount) >= 1 or amount == 0 else f"{amount:{sign}.3g}"


def import_extra(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}. Install it with: pip install 'didiff[power]'") from error
