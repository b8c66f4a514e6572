"""Refuse a model that a layer cannot run, and say why."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from ._rules import brief, with_plain_quadratic_forms


def check_model(problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: Any) -> None:
    """Raise an error that names the first fault."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"`problem` must be a `cvxpy.Problem`, but is a {type(problem).__name__}.")
    if gp not in (True, False):
        raise TypeError(f"`gp` must be True or False, but is {gp!r}.")
    _check_list("parameters", parameters, cp.Parameter)
    _check_list("variables", variables, cp.Variable)
    _check_leaves(problem)
    _check_rules(problem, gp)
    _check_parameters(problem, parameters)
    known = {variable.id for variable in problem.variables()}
    known |= {dual.id for constraint in problem.constraints for dual in constraint.dual_variables}
    if strangers := [variable for variable in variables if variable.id not in known]:
        raise ValueError(
            f"`variables` lists {_names(strangers)}, which the problem has neither as a variable nor among the "
            "`dual_variables` of its constraints."
        )


def _names(leaves: Sequence[Any]) -> str:
    return ", ".join(f"`{leaf.name()}`" for leaf in leaves)


def _check_list(name: str, leaves: Any, kind: type) -> None:
    wanted = f"`{name}` must be a list of `cvxpy.{kind.__name__}`s"
    if not isinstance(leaves, list | tuple):
        raise TypeError(f"{wanted}, but is a {type(leaves).__name__}.")
    for leaf in leaves:
        if not isinstance(leaf, kind):
            raise TypeError(f"{wanted}, but holds a {type(leaf).__name__}.")


def _check_leaves(problem: cp.Problem) -> None:
    variables = problem.variables()
    if not any(variable.size for variable in variables):
        raise ValueError("The problem has no variables, so there is nothing to solve for.")
    if integers := [one for one in variables if one.attributes["boolean"] or one.attributes["integer"]]:
        raise ValueError(f"A layer needs a convex problem, but {_names(integers)} is integer or boolean. Relax it.")
    if any(isinstance(constraint, cp.FiniteSet) for constraint in problem.constraints):
        raise ValueError("A layer needs a convex problem, but a `FiniteSet` constraint needs integer variables.")
    if complexes := [leaf for leaf in (*variables, *problem.parameters()) if leaf.is_complex()]:
        raise ValueError(f"A layer is real, but {_names(complexes)} is complex. Use its real and imaginary parts.")
    for constraint in problem.constraints:
        if isinstance(constraint, cp.PowCone3D | cp.PowConeND) and constraint.alpha.parameters():
            raise ValueError(f"The exponent of a power cone must be constant, but is {constraint.alpha}.")


def _check_rules(problem: Any, gp: bool) -> None:
    rules = "DGP" if gp else "DCP"
    parts = [problem.objective, *problem.constraints]
    for part in parts:
        if not (part.is_dgp() if gp else part.is_dcp()):
            hint = " It is a geometric program: pass `gp=True`." if not gp and problem.is_dgp() else ""
            raise ValueError(f"The problem is not {rules}, because of `{brief(part)}`.{hint}")
    plain: Any = problem if gp else with_plain_quadratic_forms(problem)
    if not plain.is_dpp(rules.lower(), quad_form_dpp="qp"):
        # The objective is looked at last, since the rule for `quad_form` there is looser than its own `is_dpp` knows.
        suspects = [*problem.constraints, *problem.variables()]  # A variable's bounds may hold parameters.
        part = next((part for part in suspects if not part.is_dpp(rules.lower())), problem.objective)
        raise ValueError(
            f"The problem is not DPP, because of `{brief(part)}`. Its data must be affine in the parameters: "
            "make a product or function of parameters a parameter of its own, and compute its value in JAX."
        )


def _check_parameters(problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
    listed = [parameter.id for parameter in parameters]
    present = {parameter.id for parameter in problem.parameters()}
    faults = {
        "lacks": [one for one in problem.parameters() if one.id not in listed],
        "has the unused": [one for one in parameters if one.id not in present],
        "repeats": [one for index, one in enumerate(parameters) if one.id in listed[:index]],
    }
    if found := [f"{fault} {_names(leaves)}" for fault, leaves in faults.items() if leaves]:
        raise ValueError(f"`parameters` must list each of the problem's parameters once, but {' and '.join(found)}.")
