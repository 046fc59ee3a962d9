"""A run that compiles says so, and the next one does neither."""

import os
import subprocess
import sys

import pytest

FIRMWARE = "from tinypmu.firmware.compiled import compiled_kernels; compiled_kernels(1)"
ESTIMATOR = "import numpy; from tinypmu.estimators.algebra.cholesky import inverse; inverse(numpy.eye(2))"


@pytest.mark.parametrize(("code", "whose"), [(FIRMWARE, "firmware's"), (ESTIMATOR, "estimator's")])
def test_only_the_first_run_says_that_it_compiles(tmp_path, code, whose):
    caches = dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path))
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=os.environ | caches, capture_output=True, text=True)
        for _ in range(2)
    )
    assert first.stderr.count(f"compiling the {whose} kernels") == 1
    assert (second.returncode, second.stderr) == (0, "")
