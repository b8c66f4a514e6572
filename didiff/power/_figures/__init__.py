"""The two pictures of a report."""

from didiff.power._figures.panels import draw_panels
from didiff.power._figures.rates import draw_rates

__all__ = ["draw_panels", "draw_rates"]
