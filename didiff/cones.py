"""Cones that `ineq` may return, alone or in a pytree beside plain rows.

Their arguments are affine in x, and any function of p. Leading axes broadcast, and make many cones. In a solution's
`z.ineq` the same classes hold the multipliers, which lie in the dual cones.
"""

from ._problem.cones import Exponential, Power, SecondOrder, Semidefinite

__all__ = ["Exponential", "Power", "SecondOrder", "Semidefinite"]
