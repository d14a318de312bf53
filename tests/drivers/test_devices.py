"""Several devices. JAX fixes their number at start-up, so those tests get their own process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import slow


@slow
@pytest.mark.parametrize(
    "file, devices", [("drivers/on_four_devices.py", 4), ("jax/on_two_devices.py", 2)]
)
def test_on_several_cpu_devices(file, devices):
    # Without the empty -m, a test marked `slow` in those files would never run.
    options = ["-q", "-n", "0", "-p", "no:cacheprovider", "-m", ""]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-m", "pytest", *options, str(Path(__file__).parents[1] / file)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
