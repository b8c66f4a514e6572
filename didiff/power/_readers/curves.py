"""Cost curves as the convex pieces that the dispatch needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from didiff.power._components import Segments, static

_STRAIGHT = 1e-10  # slopes that differ by this share differ by rounding


class Curve(NamedTuple):
    """One generator's pieces. There is one more of them than there are `knots_pu`."""

    knots_pu: np.ndarray
    cost: np.ndarray
    co2: np.ndarray
    quadratic_cost: float = 0.0


def convex_envelope(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the greatest convex function below the points, whose `x` must increase."""

    def slope(i: int, j: int) -> float:
        return (y[j] - y[i]) / (x[j] - x[i])

    def bends_up(i: int, j: int, k: int) -> bool:
        return slope(j, k) - slope(i, j) > _STRAIGHT * abs(slope(i, j))

    corners: list[int] = []
    for point in range(len(x)):
        while len(corners) > 1 and not bends_up(corners[-2], corners[-1], point):
            corners.pop()
        corners.append(point)
    return x[corners], y[corners]


def segments_of(curves: Sequence[Curve]) -> Segments:
    pieces = [len(curve.cost) for curve in curves]
    return Segments(
        generator=static(np.repeat(np.arange(len(curves)), pieces)),
        start_pu=static([start for curve in curves for start in (-np.inf, *curve.knots_pu)]),
        end_pu=static([end for curve in curves for end in (*curve.knots_pu, np.inf)]),
        cost=np.array([[cost for curve in curves for cost in curve.cost]], float),
        quadratic_cost=np.repeat([float(curve.quadratic_cost) for curve in curves], pieces)[None],
        co2=np.array([[co2 for curve in curves for co2 in curve.co2]], float),
    )
