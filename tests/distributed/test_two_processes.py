"""The example with two real processes on loopback."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "two_processes.py"


@pytest.mark.slow
def test_two_processes_match_one_and_the_survivor_of_a_crash_ends_with_an_error():
    command = [sys.executable, EXAMPLE, "--blocks", "20", "--crash"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Process 1 holds 20 of 40 blocks" in run.stdout
    assert "Process 0 ended with an error" in run.stdout
    differences = re.search(r"Largest difference: (\S+) in the gradient, (\S+) in x", run.stdout).groups()
    assert all(float(difference) <= 1e-8 for difference in differences)
