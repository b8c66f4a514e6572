"""The units of emission factors, as people write them in a header. Every word must be known."""

import re
from pathlib import Path

from didiff.power._messages import listing, warn

TONNES_PER_POUND = 0.00045359237
_TONNES = {
    **dict.fromkeys(["t", "tonne", "ton"], 1.0),
    **dict.fromkeys(["kt", "kilotonne"], 1e3),
    **dict.fromkeys(["kg", "kilogram"], 1e-3),
    **dict.fromkeys(["g", "gram"], 1e-6),
    **dict.fromkeys(["lb", "pound"], TONNES_PER_POUND),
}
_MEGAWATT_HOURS = {"kwh": 1e-3, "mwh": 1.0, "gwh": 1e3, "twh": 1e6}
_CO2_OR_YEAR = re.compile(r"co[ _]?[2₂](?:[ _-]?(?:equivalents?|eq|e)(?![a-z]))?|(?<!\d)(?<!per )(?<!/)20[1-9]\d(?!\d)")
# Words that describe a factor per MWh of electricity, and leave its unit alone.
_DESCRIPTIVE = {"emission", "factor", "rate", "intensity", "value", "ef", "ghg", "specific", "direct", "average"}
_DESCRIPTIVE |= {
    "per",
    "of",
    "in",
    "metric",
    "net",
    "output",
    "generated",
    "e",
    "el",
    "elec",
    "electric",
    "electricity",
}


def tonnes_per_mwh(label: str, source: Path) -> float | None:
    """The t/MWh in one of the unit that `label` names, or None if it names no unit."""
    text = _CO2_OR_YEAR.sub(" ", label.casefold().replace("_", " "))
    text = re.sub(r"(?<=wh)(?=el?\b)", " ", text)  # MWhe and MWhel
    words = [word.removesuffix("s") or word for word in re.findall(r"[^\W\d]+|\d+|%", text)]
    if words[:1] == ["carbon"]:  # as in "carbon intensity", but tonnes of carbon are not tonnes of CO2
        words.pop(0)
    match [word for word in words if word not in _DESCRIPTIVE]:
        case []:
            return None
        case [mass, energy] if mass in _TONNES and energy in _MEGAWATT_HOURS:
            if mass == "ton" and "metric" not in words:
                warn(f"{source}: the tons in {label!r} are read as metric tonnes, not as short tons.")
            return float(f"{_TONNES[mass] / _MEGAWATT_HOURS[energy]:.12g}")  # so that equal units compare equal
        case rest:
            unknown = [word for word in rest if word not in _TONNES | _MEGAWATT_HOURS]
            cause = f"{listing(unknown)} is not understood" if unknown else "it is not a mass per energy"
            raise ValueError(
                f"{source}: cannot convert {label!r}: {cause}. Give CO2 in t, kt, kg, g or lb per kWh, MWh, GWh or "
                "TWh of electricity, as in `t_per_mwh`."
            )
