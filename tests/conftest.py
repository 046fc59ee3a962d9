import os

# Tests run in parallel processes; threads inside BLAS would only compete with them.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tinypmu.firmware.compiled import compiled_kernels

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--port", help="run the hardware-in-the-loop tests on the board at this serial port")


def pytest_sessionstart():
    """The run that first translates the kernels says so, which must not fall to a test of messages."""
    for phases in (1, 3):
        compiled_kernels(phases)


@pytest.fixture(scope="session")
def port(request):
    """None for a virtual board."""
    return request.config.getoption("--port")
