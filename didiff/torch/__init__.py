"""didiff in a PyTorch model: a layer for CVXPY problems, and a wrapper for any JAX function."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if find_spec("torch") is None:
    raise ModuleNotFoundError("`didiff.torch` needs PyTorch: install didiff with its `torch` extra.", name="torch")

from ._wrap import wrap

if TYPE_CHECKING:
    from ._layer import CvxpyLayer

__all__ = ["CvxpyLayer", "wrap"]


def __getattr__(name: str) -> Any:
    """The layer is imported when it is asked for, so that `wrap` does not need CVXPY."""
    if name != "CvxpyLayer":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._layer import CvxpyLayer

    return CvxpyLayer
