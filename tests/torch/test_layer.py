"""The layer in PyTorch's habits, against a projection by sorting."""

import copy
import gc
import io
import logging
import weakref

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import didiff as dd
import didiff.cvxpy
from didiff.torch import CvxpyLayer
from tests.torch.models import drawn, nearest_in_simplex, simplex, simplex_layer, tensor

WEIGHTS = torch.tensor([1.0, -2.0, 0.5, 3.0], dtype=torch.float64)


@pytest.fixture
def layer():
    return simplex_layer()


def gradients(x, *inputs, **options):
    return torch.autograd.grad((x * WEIGHTS).sum(), inputs, **options)


def assert_projects(layer, wish, total, *leaves):
    found, expected = layer(wish, total)[0], nearest_in_simplex(wish, total)
    assert_close(found, expected, atol=1e-12, rtol=0)
    assert_close(gradients(found, *leaves, retain_graph=True), gradients(expected, *leaves), atol=1e-11, rtol=0)


def test_a_batch_with_a_shared_value(layer):
    wish, total = drawn(6, 4), tensor(1.5)
    assert_projects(layer, wish, total, wish, total)


def test_a_ragged_batch_compiles_nothing(layer, caplog):
    wish, total = drawn(20, 4), tensor(1.5)
    assert_projects(layer, wish[:6], total, wish, total)
    with caplog.at_level(logging.INFO, "didiff"):
        for size in (1, 5, 20):
            assert_projects(layer, wish[:size], total, wish, total)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("view", [lambda a: a[:4].T, lambda a: a[::2, 1:5], lambda a: a[0, :4].expand(6, 4)])
def test_views_and_expanded_tensors(layer, view):
    base, total = drawn(12, 6), tensor(1.5)
    assert_projects(layer, view(base), total, base, total)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_it_solves_in_float64_and_casts(layer, dtype):
    wish, total = drawn(6, 4).detach().to(dtype).requires_grad_(), tensor(1.5, dtype)
    (x,) = layer(wish, total)
    expected = nearest_in_simplex(wish.double(), total.double())
    # In two steps, since an entry of `expected` can lie exactly halfway between two narrow floats.
    (wide,) = layer(wish.double(), total.double())
    assert_close(wide, expected, atol=1e-12, rtol=0)
    assert_close(x, wide.to(dtype), atol=0, rtol=0)
    assert_close(gradients(x, wish, total), gradients(expected, wish, total))


def test_dtypes_are_promoted_as_in_arithmetic(layer):
    wish = drawn(6, 4)
    for total in (1.5, np.float64(1.5), torch.tensor(2), tensor(1.5)):
        assert layer(wish.float(), total)[0].dtype == torch.float32
    assert layer(wish, tensor(1.5, torch.float32))[0].dtype == torch.float64
    assert layer(wish.long(), 1)[0].dtype == torch.get_default_dtype()
    assert layer(wish, 0.1)[0].sum(1).detach().numpy() == pytest.approx(0.1, abs=1e-12)


def test_inputs_that_need_no_gradient(layer):
    wish, total = drawn(6, 4), torch.tensor(1.5, dtype=torch.float64)
    assert_projects(layer, wish, total, wish)
    assert not layer(wish.detach(), total)[0].requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            (x,) = layer(wish, total)
        assert not x.requires_grad
        assert_close(x, nearest_in_simplex(wish, total))


def test_writing_to_inputs_and_results_changes_no_gradient(layer):
    wish, total = drawn(6, 4), tensor(1.5)
    expected = gradients(nearest_in_simplex(wish, total), wish, total)
    (x,) = layer(wish, total)
    before = x.detach().clone()
    with torch.no_grad():
        wish.neg_()
        total.zero_()
    assert torch.equal(x, before)
    assert_close(gradients(x.add_(7), wish, total), expected)


def test_a_backward_pass_frees_what_was_saved(layer):
    saved = []

    def pack(one):
        saved.append(weakref.ref(one))
        return one

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda one: one):
        loss = layer(drawn(6, 4), tensor(1.5))[0].sum()
    assert any(reference() is not None for reference in saved)
    loss.backward()
    gc.collect()
    assert all(reference() is None for reference in saved)


def test_checkpointing_and_compiling(layer):
    wish, total = drawn(6, 4), tensor(1.5)
    assert_projects(lambda *values: checkpoint(layer, *values, use_reentrant=False), wish, total, wish, total)
    assert_projects(torch.compile(layer, backend="eager"), wish, total, wish, total)


def test_copies_and_saved_models(layer):
    wish, total = drawn(6, 4), tensor(1.5)
    layer(wish, total)
    model, file = torch.nn.ModuleDict({"net": torch.nn.Linear(2, 4), "layer": layer}), io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    assert list(model.state_dict()) == ["net.weight", "net.bias"]
    for other in (copy.deepcopy(model), torch.load(file, weights_only=False)):
        other.load_state_dict(model.state_dict())
        assert_projects(other.half().eval()["layer"], wish, total, wish, total)


def test_the_solution_and_a_warm_start(layer):
    wish, total = drawn(6, 4), tensor(1.5)
    (x,), solution = layer.solve(wish, total)
    assert solution.ok.all() and solution.status.name == ["solved"] * 6
    assert not solution.stats.margin.requires_grad
    assert str(layer.structure) == str(didiff.cvxpy.CvxpyLayer(*simplex()).structure)
    value = (nearest_in_simplex(wish, total) - wish).square().sum(1)
    assert_close(solution.value, value)
    assert_close(*(torch.autograd.grad(one.sum(), (wish, total)) for one in (solution.value, value)))

    (again,), warm = layer.solve(wish, total, init=solution)
    assert_close(again, x)
    assert warm.stats.steps.sum() < solution.stats.steps.sum()
    with pytest.raises(ValueError, match="batch of 6, but the values have a batch of 5"):
        layer(wish[:5], total, init=solution)


def test_a_failure_names_its_cause_and_element(layer):
    wish = drawn(6, 4).detach()
    with pytest.raises(RuntimeError, match="In element 4 of the batch: The problem is infeasible"):
        layer(wish[0], tensor([1.0, 1, 1, 1, -1, -1]))
    wish[2, 1] = torch.nan
    with pytest.raises(RuntimeError, match="In element 2 of the batch: The problem has non-finite input"):
        layer(wish, 1.5)


def test_without_throw_a_failed_element_sends_no_gradient():
    wish, total = drawn(6, 4), tensor(1.5)
    spoilt = torch.where(torch.arange(6)[:, None] == 2, torch.inf, wish)
    (x,), solution = CvxpyLayer(*simplex(), throw=False).solve(spoilt, total)
    assert solution.ok.tolist() == [True, True, False, True, True, True]
    assert solution.status[2] == dd.Status.non_finite
    assert_close(gradients(x, wish, total), gradients(nearest_in_simplex(wish[solution.ok], total), wish, total))


def test_a_cotangent_that_is_not_finite_is_passed_on(layer):
    """Loss scaling in mixed precision relies on that."""
    wish, total = drawn(6, 4), tensor(1.5)
    cotangent = torch.ones(6, 4, dtype=torch.float64).index_fill(0, torch.tensor(3), torch.inf)
    slopes, _ = torch.autograd.grad(layer(wish, total), (wish, total), cotangent)
    assert slopes.isfinite().all(1).tolist() == [True, True, True, False, True, True]


def test_a_value_of_the_wrong_sign_and_a_derivative_that_fails_are_named():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True, name="weight")
    layer = CvxpyLayer(cp.Problem(cp.Minimize(weight * x**2 - x)), [weight], [x])
    with pytest.raises(ValueError, match=r"In element 1 of the batch: .*`weight` has a negative entry"):
        layer(tensor([1.0, -1.0]))
    (found,) = layer(tensor([1.0, 1e-8]))
    with pytest.raises(RuntimeError, match=r"In element 1 of the batch: .* its derivative did not converge"):
        found.backward(tensor([1.0, 1e305]))  # The linear solve overflows.


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ([torch.ones(4)], ValueError, r"each of its parameters \(wish, total\), but got 1"),
        ([torch.ones(3), 1.0], ValueError, r"`wish`, must have shape \(4,\)"),
        ([torch.ones(2, 4), torch.ones(3)], ValueError, "same batch size"),
        ([torch.ones(4).to_sparse(), 1.0], TypeError, "Value 0 must be a dense tensor"),
        ([torch.ones(4), torch.tensor(1j)], TypeError, "Value 1 must be real"),
        ([torch.ones(4), "one"], TypeError, "Value 1 must be a tensor, but is a str"),
    ],
)
def test_bad_values(layer, values, error, message):
    with pytest.raises(error, match=message):
        layer(*values)


def test_options_of_other_solvers_are_ignored_with_a_warning():
    with pytest.warns(UserWarning, match="solver='SCS'"):
        layer = CvxpyLayer(*simplex(), "SCS", False, False, None, None)
    wish = drawn(6, 4)
    with pytest.warns(UserWarning, match="`warm_start`, `solve_method`"):
        (x,) = layer(wish, 1.5, solver_args={"solve_method": "ECOS"}, warm_start=True)
    assert_close(x, nearest_in_simplex(wish, 1.5))
