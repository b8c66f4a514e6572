"""The emission factors that each kind of fuel can have, per MWh of electricity."""

import re
from typing import NamedTuple

from didiff.power._csv import folded


class Fuel(NamedTuple):
    name: str
    pattern: str  # of the carriers that stand for it
    least: float  # t/MWh
    most: float


# A fuel's CO2 per MWh of heat (coal 0.34, oil 0.27, gas 0.20), over efficiencies from about 65% down to 15%. So the
# factor of the fuel itself, which is often given by mistake, lies outside. The others allow for their life cycle.
_FUELS = (
    Fuel("coal", r"(?<!char)coal|lignite|anthracite|\bcow\b", 0.5, 2.3),
    Fuel("oil", r"\boil\b|diesel|petroleum|\bpel\b", 0.4, 1.8),
    Fuel("gas", r"\b(natural)?gas\b|\bng\b|ccgt|ocgt", 0.3, 1.4),
    Fuel("wind", r"wind", 0.0, 0.25),
    Fuel("solar", r"solar|\bpv\b", 0.0, 0.25),
    Fuel("hydro", r"hydro(?!gen)|\bror\b|river", 0.0, 0.25),
    Fuel("nuclear", r"nuclear|\bnuc\b", 0.0, 0.25),
)
# Capture, a share for heat, or another origin can give such a plant nearly any factor.
_EXCEPTIONS = re.compile(r"ccu?s|capture|chp|cogen|bio|landfill|sewage|waste|furnace|hydrogen|\bh2\b|pump|green|syn")


def fuel_of(carrier: str) -> Fuel | None:
    """The one fuel that a carrier's name plainly stands for."""
    name = folded(carrier)
    fuels = [fuel for fuel in _FUELS if re.search(fuel.pattern, name)]
    return fuels[0] if len(fuels) == 1 and not _EXCEPTIONS.search(name) else None
