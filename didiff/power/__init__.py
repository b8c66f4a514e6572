"""Marginal emissions of power networks, by differentiating a multi-period DC optimal power flow."""

from didiff.power._dispatch import dispatch
from didiff.power._marginal import emissions_response, marginal_emissions, marginal_mix, static_marginal_emissions
from didiff.power._messages import NetworkWarning
from didiff.power._network import Network
from didiff.power._readers import read
from didiff.power._report import Report
from didiff.power._result import Dispatch
from didiff.power._synthetic import synthetic

__all__ = [
    "Dispatch",
    "Network",
    "NetworkWarning",
    "Report",
    "dispatch",
    "emissions_response",
    "marginal_emissions",
    "marginal_mix",
    "read",
    "static_marginal_emissions",
    "synthetic",
]
