"""Only the package that needs an extra imports it."""

from tests.helpers import python


def test_nothing_but_its_own_package_imports_pytorch():
    hidden = "import sys; sys.modules['moreau'] = None"  # CVXPY would import this solver, and it PyTorch.
    python("-c", f"{hidden}; import didiff, didiff.cvxpy, didiff.power, didiff.cli; assert 'torch' not in sys.modules")


def test_without_pytorch_the_error_names_the_extra():
    run = python("-c", "import sys; sys.modules['torch'] = None; import didiff.torch", check=False)
    assert "needs PyTorch: install didiff with its `torch` extra" in run.stderr
