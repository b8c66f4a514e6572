"""Where CVXPY's rules for an atom are too strict for a layer, or too lax.

A layer is canonicalised once, for all values of its parameters. Some rules read a parameter's present value instead,
although the problem passes as DPP. So what a rule makes of a parameter is checked, whatever the atom.
"""

import textwrap
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.utilities.scopes import dpp_scope, quad_form_dpp_scope

QUOTED = 200  # characters of an expression, whose constants may fill pages


def brief(part: Any) -> str:
    """An expression or a constraint, for a message."""
    return textwrap.shorten(str(part), QUOTED, placeholder=" ...")


def _nodes(root: Any) -> Iterator[Any]:
    """All that a problem or an expression is made of, each once."""
    seen, waiting = set(), [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, list):
            waiting += node
        elif id(node) not in seen:
            seen.add(id(node))
            waiting += node.args
            yield node


def _not_affine(term: Any, parameters: list[cp.Parameter]) -> ValueError:
    """The error for a term that CVXPY does not keep as an affine function of these parameters."""
    names = ", ".join(dict.fromkeys(f"`{parameter.name()}`" for parameter in parameters))
    advice = "Make a product or function of parameters a parameter of its own, and compute its value in JAX."
    if isinstance(term, QuadForm):
        advice = (
            "Only a `quad_form` that is a summand of the objective may have a parameter as its matrix. Elsewhere write "
            "`sum_squares(root @ x)`, with a square root of the matrix as the parameter."
        )
    return ValueError(
        f"A layer cannot vary {names} in `{brief(term)}`, because CVXPY does not make data of that term that are "
        f"affine in it. {advice}"
    )


def with_plain_quadratic_forms(problem: cp.Problem) -> cp.Problem:
    """The same DCP problem, with a new variable for each vector of the objective's `quad_form`s that needs one.

    For a solver that takes a quadratic objective, CVXPY wants that vector to be affine and free of parameters.
    """
    replacements: dict[int, Any] = {}
    ties = []
    for form in _nodes(problem.objective):
        if isinstance(form, QuadForm) and (form.args[0].parameters() or not form.args[0].is_affine()):
            vector, matrix = form.args
            if vector.is_affine() and not _is_affine_in_parameters(vector):
                continue  # It is not DPP, and the error should quote it as it is.
            stand_in = cp.Variable(vector.shape)
            replacements[id(form)] = QuadForm(stand_in, matrix)
            if vector.is_affine():
                ties.append(vector == stand_in)
            else:  # The form is monotone in the vector, or it would not be DCP.
                ties.append(vector <= stand_in if vector.is_convex() else vector >= stand_in)
    if not ties:
        return problem
    return cp.Problem(problem.objective.tree_copy(replacements), [*ties, *problem.constraints])


class CheckedDcp2Cone(Dcp2Cone):
    """Refuses an atom whose rule loses a parameter, or is not affine in it."""

    def canonicalize_expr(self, expr: Any, args: list[Any], affine_above: bool) -> Any:  # type: ignore[override]
        if type(expr) not in self.cone_canon_methods or not expr.parameters():
            return super().canonicalize_expr(expr, args, affine_above)

        # The value of an argument can be read only if it has no variables.
        data = [arg for arg in args if isinstance(arg, cp.Expression) and arg.is_constant()]
        readable = [one for arg in data for one in arg.parameters()]
        # The rule for a quadratic objective would freeze the square of a parameter, and that for a cone does not.
        affine_above = affine_above and not (isinstance(expr, Power) and expr.is_constant())
        try:
            result, constraints = super().canonicalize_expr(expr, args, affine_above)
        except Exception as error:
            if unset := [one for one in readable if one.value is None]:
                raise _not_affine(expr, unset) from error
            raise
        parts = [cp.Expression.cast_to_const(result), *constraints]
        kept = {one.id for part in parts for one in part.parameters()}
        with dpp_scope():
            lost = [] if expr.is_constant() else [one for one in readable if one.id not in kept]  # as in p ** 0
        with quad_form_dpp_scope():
            if lost or not all(part.is_dpp() for part in parts):
                raise _not_affine(expr, lost or expr.parameters())
        return result, constraints


def _is_affine_in_parameters(expression: Any) -> bool:
    with dpp_scope():
        return expression.is_affine()
