"""Several devices. JAX fixes their number at start-up, so those tests get their own process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import slow


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=slow)])
def test_on_four_cpu_devices(marks):
    tests = Path(__file__).with_name("on_four_devices.py")
    options = ["-q", "-n", "0", "-p", "no:cacheprovider", "-m", marks]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-m", "pytest", *options, str(tests)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
