import itertools
import os

# Tests run in parallel processes; threads inside BLAS would only compete with them.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tinypmu.estimators import make_estimator
from tinypmu.firmware.compiled import compiled_kernels
from tinypmu.grid import load_grid
from tinypmu_sim.grid_frames import full_site, measure

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--port", help="run the hardware-in-the-loop tests on the board at this serial port")


def pytest_sessionstart():
    """The run that first compiles a kernel says so, which must not fall to a test of messages."""
    for phases in (1, 3):
        compiled_kernels(phases)
    grid = load_grid("case9")
    site = full_site(grid, grid.buses)
    for each, method in itertools.product([site, site.exact()], ["joint", "wls"]):
        estimator = make_estimator(each, method, grid)
        for time_s in (0.0, 0.1):
            estimator.step(measure(estimator.model, time_s, grid.power_flow()))


@pytest.fixture(scope="session")
def port(request):
    """None for a virtual board."""
    return request.config.getoption("--port")
