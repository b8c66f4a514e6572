import gc
import os
from pathlib import Path

import jax
import pytest

from problems import data
from tests import compiling

os.environ["XLA_FLAGS"] = f"{compiling.QUICK_FLAGS} {os.environ.get('XLA_FLAGS', '')}"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads spin for long when another worker has their core.
gc.set_threshold(100_000)  # Tracing makes many objects that live long, which the collector would visit over and over.
jax.config.update("jax_include_full_tracebacks_in_locations", False)  # They take a good part of the time to lower.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)  # for the tests of `mesh=`


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A worker compiles a program once. So it gets a whole file, or all the files that name one `xdist_group`."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.module.__name__))


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """In place of the user's folder of kept programs: one for all workers, and for the processes that tests start."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DIDIFF_CACHE", str(folder))
        yield


@pytest.fixture(scope="session")
def data_dir() -> Path:
    """The folder of public data sets, which are not part of the repository."""
    try:
        return data.folder()
    except FileNotFoundError as error:
        pytest.skip(str(error))
