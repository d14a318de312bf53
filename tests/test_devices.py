"""Several devices. JAX fixes their number at start-up, so those tests get their own process."""

import os
import subprocess
import sys
from pathlib import Path


def test_on_four_cpu_devices():
    tests = Path(__file__).with_name("on_four_devices.py")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-n",
        "0",
        "-p",
        "no:cacheprovider",
        str(tests),
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
