"""Nothing but `didiff.torch` needs PyTorch or imports it."""

import subprocess
import sys
from pathlib import Path


def run(code):
    return subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True)


def test_the_other_packages_do_not_import_it():
    result = run("import sys, didiff, didiff.cvxpy, didiff.power, didiff.cli; assert 'torch' not in sys.modules")
    assert result.returncode == 0, result.stderr


def test_without_it_the_error_names_the_extra():
    result = run("import sys; sys.modules['torch'] = None; import didiff.torch")
    assert "needs PyTorch: install didiff with its `torch` extra" in result.stderr
