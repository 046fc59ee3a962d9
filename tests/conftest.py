import os

# Tests run in parallel processes; threads inside BLAS would only compete with them.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--port", help="run the hardware-in-the-loop tests on the board at this serial port")


@pytest.fixture(scope="session")
def port(request):
    """None for a virtual board."""
    return request.config.getoption("--port")
