"""What was written or saved for cvxpylayers, with only the import changed."""

import inspect

import pytest
import torch

from didiff.torch import CvxpyLayer
from problems.torch.training import train
from tests.torch.models import simplex

theirs = pytest.importorskip("cvxpylayers.torch")


def test_a_training_script_does_as_well_and_its_second_run_compiles_nothing(tmp_path):
    size = dict(samples=1000, epochs=5)  # The last batch has 40. In a short run, Adam's noise decides which is ahead.
    expected = train("cvxpylayers.torch", tmp_path, **size, solver="DIFFCP")["losses"]
    first = train("didiff.torch", tmp_path, **size)["losses"]
    assert first[-1] <= expected[-1] < expected[0]

    # A program that is compiled is written to a new file, and one that is loaded stays in its own.
    programs = {path.name: path.stat().st_ino for path in tmp_path.iterdir()}
    assert len(programs) == 2  # a forward and a backward pass, for both sizes of batch
    assert train("didiff.torch", tmp_path, **size)["losses"] == first
    assert {path.name: path.stat().st_ino for path in tmp_path.iterdir()} == programs


def test_their_arguments_are_ours():
    def leading(method, count):
        return [(one.name, one.default) for one in inspect.signature(method).parameters.values()][:count]

    count = len(inspect.signature(theirs.CvxpyLayer).parameters)
    assert leading(CvxpyLayer, count) == leading(theirs.CvxpyLayer, count)
    assert leading(CvxpyLayer.forward, 4)[2:] == leading(theirs.CvxpyLayer.forward, 4)[2:]


def test_their_state_loads():
    def model(layer):
        return torch.nn.Sequential(torch.nn.Linear(2, 4), layer(*simplex()))

    saved, ours = model(theirs.CvxpyLayer), model(CvxpyLayer)
    assert len(saved.state_dict()) > len(ours.state_dict())
    ours.load_state_dict(saved.state_dict())
    assert torch.equal(ours[0].weight, saved[0].weight)
