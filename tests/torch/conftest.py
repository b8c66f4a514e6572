from importlib.util import find_spec

import jax
import pytest

collect_ignore_glob = [] if find_spec("torch") else ["test_*.py"]


@pytest.fixture(autouse=True)
def without_x64():
    """As in a PyTorch user's process, which never sets it. It must be off after each test too."""
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64
