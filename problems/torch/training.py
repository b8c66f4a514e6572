"""Run the training script in a new process, with the layer of either package."""

import json
import os
import subprocess
import sys
from pathlib import Path


def train(module: str, folder: Path, samples: int, epochs: int, solver: str | None = None) -> dict:
    """The `losses` of the epochs, and the `seconds` from building the layer on. `folder` keeps didiff's programs."""
    script = Path(__file__).with_name("script.py").read_text(encoding="utf-8")
    script = script.replace("from cvxpylayers.torch", f"from {module}")
    if solver:
        script = script.replace("variables=[holding]", f"variables=[holding], solver={solver!r}")
    command = [sys.executable, "-c", script, f"{samples}", f"{epochs}"]
    output = subprocess.check_output(command, env=os.environ | {"DIDIFF_CACHE": str(folder)})
    return json.loads(output.splitlines()[-1])
