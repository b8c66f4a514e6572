"""The example with two real processes on loopback."""

import re

import pytest

from tests.helpers import ROOT, python


@pytest.mark.slow
def test_two_processes_match_one_and_the_survivor_of_a_crash_ends_with_an_error():
    run = python(ROOT / "examples" / "two_processes.py", "--blocks", "20", "--crash")
    assert "Process 1 holds 20 of 40 blocks" in run.stdout
    assert "Process 0 ended with an error" in run.stdout
    differences = re.search(r"Largest difference: (\S+) in the gradient, (\S+) in x", run.stdout).groups()
    assert all(float(difference) <= 1e-8 for difference in differences)
