"""Name whatever a PyPSA network holds that is neither modelled nor known to leave a dispatch alone.

The lists below are of what is understood. An attribute that a later PyPSA adds is on none of them, and so is reported
as soon as it leaves its default.
"""

import difflib
import re
from typing import Any

import numpy as np

from didiff.power._messages import listing, warn
from didiff.power._readers.pypsa_table import Components


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_UNIT = _words("p_nom p_min_pu p_max_pu p_set marginal_cost marginal_cost_quadratic efficiency")
_RAMPS = _words("ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down p_init")
_BRANCH = _words("x r s_nom s_max_pu num_parallel v_ang_max")
_LEVEL = _words("standing_loss marginal_cost marginal_cost_storage sign")
# What the reader models, or else reports in words of its own.
_READ = {
    "buses": _words("v_nom"),
    "carriers": _words("co2_emissions"),
    "loads": _words("p_set sign"),
    "generators": _UNIT | _RAMPS | _words("sign committable maintainable"),
    "links": _UNIT | _RAMPS | _words("committable maintainable delay cyclic_delay"),
    "lines": _BRANCH,
    "transformers": _BRANCH
    | _words("model tap_ratio tap_side tap_position phase_shift phase_shift_min phase_shift_max"),
    "storage_units": _LEVEL
    | _words("p_nom p_min_pu p_max_pu max_hours efficiency_store efficiency_dispatch inflow state_of_charge_set")
    | _words("state_of_charge_initial state_of_charge_initial_per_period")
    | _words("cyclic_state_of_charge cyclic_state_of_charge_per_period"),
    "stores": _LEVEL
    | _words("e_nom e_min_pu e_max_pu e_set e_initial e_initial_per_period e_cyclic e_cyclic_per_period"),
}
_READ_OF_ALL = _words("name bus bus0 bus1 carrier type active build_year lifetime")
_WITHOUT_EFFECT = (
    _words("x y unit location color nice_name weight length terrain_factor")  # labels and geography
    | _words("control q_set g b v_mag_pu_set v_mag_pu_min v_mag_pu_max")  # for AC power flow
    | _words("capital_cost overnight_cost discount_rate fom_cost max_growth max_relative_growth")  # for investment
    # These act only on committable or maintainable units, which are reported.
    | _words("start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time up_time_before down_time_before")
    | _words("maintenance_duration maintenance_pu maintenance_events")
)
_EXPANSION = re.compile(r"[pse]_nom_(extendable|min|max|mod|set)")
_FURTHER_PORT = re.compile(r"(bus|efficiency|delay|cyclic_delay)([2-9]|\d\d+)")  # refused where it has a bus
_CATALOGUES = ("line_types", "transformer_types", "sub_networks", "shapes")
_LIMITS_ON_CAPACITY = (
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
    "tech_capacity_expansion_limit",
)
_TYPO = 0.88  # of difflib's likeness: one slip in a name of five letters or more


def report_unmodelled(n: Any, tables: dict[str, Components]) -> None:
    _report_components(n)
    for kind, table in tables.items():
        table.refuse_piecewise()
        _report_attributes(table, _READ[kind] | _READ_OF_ALL | _WITHOUT_EFFECT)
    for table in (tables["generators"], tables["links"]):
        table.ignore(table.flags("committable"), "unit commitment (units run continuously, from zero upwards)")
        table.ignore(table.flags("maintainable"), "maintenance scheduling")
    _report_links(tables["links"])
    co2 = n.components["carriers"].static["co2_emissions"]
    for table in (tables["storage_units"], tables["stores"]):
        table.refuse(table.values("sign") != 1, "a sign other than 1")
        table.ignore(table.static["carrier"].map(co2).fillna(0).to_numpy(float) != 0, "emissions of a stored carrier")
    transformers = tables["transformers"]
    adjustable = transformers.values("phase_shift_min", 0.0) < transformers.values("phase_shift_max", 0.0)
    transformers.ignore(adjustable, "an optimised phase shift (it stays at phase_shift)")


def meant(name: str, known: Any) -> str | None:
    """The one of the `known` names that `name` is a slip for, if any."""
    return next(iter(difflib.get_close_matches(name.lower(), known, n=1, cutoff=_TYPO)), None)


def _report_components(n: Any) -> None:
    for component in n.components.values():
        kind, static = component.list_name, component.static
        if kind in (*_READ, *_CATALOGUES) or static.empty:
            continue
        if kind == "global_constraints":
            for name, constraint in static[~static["type"].isin(_LIMITS_ON_CAPACITY)].iterrows():
                rule = f"{constraint['carrier_attribute']} {constraint['sense']} {constraint['constant']:g}"
                warn(f"Not modelled: the global constraint {name!r} ({constraint['type']}: {rule}).")
        elif kind == "shunt_impedances":
            if len(lossy := static.index[static["g"] != 0]):
                warn(f"Not modelled, as in PyPSA's optimisation: the losses in the shunt impedances {listing(lossy)}.")
        else:
            raise ValueError(f"Cannot model PyPSA's {kind} ({listing(static.index)}). Use links and generators.")


def _report_attributes(table: Components, understood: frozenset[str]) -> None:
    inputs = table.defaults[table.defaults["status"].str.startswith("Input")]
    for attribute in inputs.index:
        if not (attribute in understood or _EXPANSION.fullmatch(attribute) or _FURTHER_PORT.fullmatch(attribute)):
            table.ignore(table.is_set(attribute), attribute)
    for attribute in table.varying():
        if attribute in inputs.index and not inputs.at[attribute, "varying"]:
            warn(f"The series of {attribute} for the {table.kind} are not read: in PyPSA it cannot vary in time.")
    # Workflows add many columns of their own, which PyPSA ignores. It would ignore a misspelt attribute too.
    for custom in sorted({*map(str, table.static.columns), *table.varying()} - set(table.defaults.index)):
        intended = meant(custom, inputs.index.difference(list(_WITHOUT_EFFECT)))
        if intended and not _FURTHER_PORT.fullmatch(custom) and not table.is_set(intended).any():
            warn(f"PyPSA's {table.kind} have no attribute {custom!r}, so it is not read. Did you mean {intended!r}?")


def _report_links(links: Components) -> None:
    for column in links.static.columns:
        if re.fullmatch(r"bus([2-9]|\d\d+)", column):
            links.refuse(links.static[column].fillna("").to_numpy() != "", "links with more than two buses")
    links.refuse(links.values("delay", 0.0) != 0, "delayed delivery")
    # From p_init, the first snapshot may have to cross more than the range of the later ones.
    span = links.series("p_max_pu").max(axis=0) - links.series("p_min_pu").min(axis=0)
    span = np.where(np.isnan(links.values("p_init")), span, np.inf)
    for direction in ("up", "down"):
        links.ignore(links.ramp_limit(direction) < span, f"ramp_limit_{direction}")
