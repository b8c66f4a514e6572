"""Published conic programs with default settings. The benchmarks run all of them."""

import numpy as np
import pytest

from problems.conic import library


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beck751", "beck753", "truss1", "infp1", "infd1"])
def test_the_optimum_or_the_cause(data_dir, name):
    instance = library.load(data_dir, name)
    solution = library.solve(instance)
    assert instance.verdict(solution.status.name, np.asarray(solution.x[0])) == "right", solution.status.name
