"""Which carriers get a colour of their own, and which."""

import re

import numpy as np

from didiff.power._figures.canvas import Layer, Steps, short
from didiff.power._groups import REST

_MOST_CARRIERS = 9  # more colours cannot be told apart, so the smallest carriers are drawn as one
# The colours that analysts are used to. Each goes to the first carrier that it fits.
_USUAL_COLOURS = {
    "lignite|brown": "#8c564b",
    "coal": "#4d4d4d",
    "gas|^ng$|ccgt|ocgt": "#e8772e",
    "oil": "#b22222",
    "nuclear": "#9467bd",
    "solar|pv": "#f5cd2f",
    "wind": "#6bb7e0",
    "hydro(?!gen)|river|^ror$": "#1f5fa8",
}
_OTHER_COLOURS = ("#e377c2", "#17becf", "#bcbd22", "#fdbf8f", "#c5b0d5", "#006d5b", "#c49c94", "#7b0a5e", "#aec7e8")
_REST_COLOUR = "#c7c7c7"


def carrier_colours(shares: dict[str, Steps], generation: dict[str, Steps]) -> dict[str, str]:
    """For the carriers that matter most in either panel, from the steadiest output to the least steady."""

    def part(series: dict[str, Steps]) -> dict[str, float]:
        sizes = {carrier: float(np.abs(values).sum()) for carrier, values in series.items()}
        total = sum(sizes.values()) or 1.0
        return {carrier: size / total for carrier, size in sizes.items()}

    of_mix, of_output = part(shares), part(generation)
    in_both = [carrier for carrier in generation if carrier in shares]  # the mix may have grouped the others
    drawn = sorted(in_both, key=lambda carrier: -max(of_mix[carrier], of_output[carrier]))[:_MOST_CARRIERS]
    usual, others, colours = dict(_USUAL_COLOURS), iter(_OTHER_COLOURS), {}
    for carrier in drawn:
        pattern = next((pattern for pattern in usual if re.search(pattern, carrier, re.IGNORECASE)), None)
        colours[carrier] = usual.pop(pattern) if pattern else next(others)
    unsteadiness = {c: np.std(generation[c]) / (np.abs(generation[c]).mean() or 1.0) for c in drawn}
    return {carrier: colours[carrier] for carrier in sorted(drawn, key=unsteadiness.__getitem__)}


def carrier_layers(series: dict[str, Steps], colours: dict[str, str]) -> list[Layer]:
    layers = [Layer(short(carrier), series[carrier], colour) for carrier, colour in colours.items()]
    if rest := [values for carrier, values in series.items() if carrier not in colours]:
        layers.append(Layer(REST, np.sum(rest, axis=0), _REST_COLOUR))
    return layers
