"""The soak's planted answers, which judge didiff, are themselves judged by other code."""

import numpy as np
import pytest

from problems.conic import answers, clarabel_form, instances, programs
from problems.conic.programs import SHAPES
from problems.conic.soak import CONIC_SOAK
from problems.soaking import distance

STATUSES = {"solvable": "Solved", "infeasible": "PrimalInfeasible", "unbounded": "DualInfeasible"}
STEP = 1e-4


def by_clarabel(shape, program):
    result = clarabel_form.solve(clarabel_form.standard(programs.centralise(shape, program)), tol=1e-11)
    return str(result.status).removeprefix("Almost"), np.array(result.x)[shape.columns]


@pytest.mark.parametrize("name", SHAPES)
def test_clarabel_finds_what_was_planted(name):
    shape = SHAPES[name]
    differences = []
    for instance in map(instances.instance, CONIC_SOAK.seeds_of(name, 12)):
        program, _, w, answer = instance.planted
        if program.weights.any() or "huge slacks" in instance.label.traits:
            continue
        status, x = by_clarabel(shape, program)
        assert status == STATUSES[instance.label.kind], instance.label
        if answer is not None:
            assert answers.expand(program, x).value == pytest.approx(answer.value, abs=1e-5), instance.label
        if answer is not None and answer.gradients is not None:
            np.testing.assert_allclose(x, answer.x, atol=1e-3)
            ahead, behind = (by_clarabel(shape, program._replace(q=program.q + h * w))[1] for h in (STEP, -STEP))
            differences.append(distance((ahead - behind) / (2 * STEP), answer.gradients.q))
    assert np.median(differences) < 1e-2  # Clarabel's x is too rough for more.
