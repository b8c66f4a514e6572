"""What a coupling solver is given, and what it must do."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..._numerics.batched import matvec, rmatvec
from ..._problem.graph import Graph

MAX_BYTES = 2 * 2**30


class CouplingSystem(eqx.Module):
    """The matrix S = sum_i T_i terms_i T_i' + diag(diagonal), where T_i selects the rows of block i.

    It is regularised, and scaled so that its diagonal is at most about one. If it is not symmetric, it is still a
    positive semidefinite matrix with scaled rows, so its principal submatrices are invertible.

    Attributes:
        terms: for each family, those of this device's blocks. A uniform family has only their sum.
    """

    terms: tuple[Float[Array, "#N r r"], ...]
    diagonal: Float[Array, " rows"]
    graph: Graph = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)

    def apply(self, y: Float[Array, " rows"], transpose: bool = False) -> Float[Array, " rows"]:
        """S y or S'y, without forming S."""
        multiply = rmatvec if transpose else matvec
        products = [multiply(term, share) for term, share in zip(self.terms, self.graph.gather(y), strict=True)]
        return self.graph.scatter(products) + self.diagonal * y


class AbstractCoupling(eqx.Module):
    """A way to solve the coupling system."""

    @abc.abstractmethod
    def factor(self, system: CouplingSystem) -> Any:
        """Do all work that does not depend on the right-hand side."""

    @abc.abstractmethod
    def solve(self, state: Any, rhs: Float[Array, " rows"], transpose: bool) -> Float[Array, " rows"]:
        """Solve S y = rhs or S'y = rhs, with the `state` from `factor`. The caller refines and checks the result."""

    def solve_sum(self, state: Any, graph: Graph, part: Float[Array, " rows"], transpose: bool) -> Array:
        """As `solve`, if each device has only its part of the right-hand side in the rows that are cut."""
        return self.solve(state, graph.sum_cut(part), transpose)

    @property
    def truncated(self) -> bool:
        """Whether the user asked for an approximation, which is then neither refined nor checked."""
        return False

    @property
    def advice(self) -> str:
        """What to try if the linear solve for a derivative fails."""
        return "The system is too ill-conditioned: try float64, a small quadratic term, or `smoothing`."


def check_size(solver: str, what: str, needed: int, limit: float, alternative: str) -> None:
    """Refuse at trace time what would not fit in memory."""
    if needed > limit:
        raise ValueError(
            f"`{solver}` would need {needed / 2**30:.3g} GiB for {what}, above its limit of {limit / 2**30:.3g} GiB. "
            f"Use {alternative} as the `coupling` of the solver, as in `InteriorPoint(coupling=...)`, or lift the "
            f"limit with `{solver}(max_bytes=...)`."
        )


def check_coupling(coupling: Any) -> None:
    if coupling is not None and not isinstance(coupling, AbstractCoupling):
        raise TypeError(
            f"`coupling` must be None, `Dense()`, `Banded()`, `Sparse()`, `Overlap(omega)` or `Krylov()`, but is "
            f"{coupling!r}."
        )
