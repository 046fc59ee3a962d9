"""The sparse algebra against numpy's dense, and the placements against the literature's counts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import null_space

from tinypmu.estimators.algebra.cholesky import inverse
from tinypmu.estimators.algebra.least_squares import LeastSquares
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid import load_grid
from tinypmu.grid.placement import minimal_placement
from tinypmu_sim.grid_frames import complex_noise, full_site

GRID = load_grid("case30")
H = sparse.vstack([sparse.eye_array(30), GRID.y_from, GRID.ybus[::3]], format="csr")


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_any_subset_gives_numpys_solution_deviations_and_null_space(seed, share):
    rng = np.random.default_rng(seed)
    sigma_pu, present = rng.uniform(1e-3, 1e-2, H.shape[0]), rng.random(H.shape[0]) < share
    phasors_pu = H @ GRID.start_pu + sigma_pu * complex_noise(rng, len(present))
    solver = LeastSquares(H, sigma_pu).solver(present)

    weighted = H.toarray() * (present / sigma_pu)[:, None]
    hidden = np.linalg.norm(null_space(weighted, rcond=1e-12), axis=1) > 1e-8
    assert solver.unobservable.tolist() == np.flatnonzero(hidden).tolist()
    pseudo_inverse = np.linalg.pinv(weighted, rcond=1e-12)[~hidden]
    assert solver(phasors_pu)[~hidden] == pytest.approx(pseudo_inverse @ (phasors_pu / sigma_pu), rel=1e-6)
    assert solver.sigma_pu[~hidden] == pytest.approx(np.linalg.norm(pseudo_inverse, axis=1), rel=1e-4)


@pytest.mark.parametrize("size", [1, 81, 203])
def test_dense_inverse(size):
    root = np.random.default_rng(0).standard_normal((size, 2 * size))
    assert np.allclose(inverse(root @ root.T), np.linalg.inv(root @ root.T), atol=1e-12)


@pytest.mark.parametrize("name, count", [("case14", 4), ("case57", 17), ("case118", 32), ("case300", 87)])
def test_placement_has_the_published_least_count_and_observes_all(name, count):
    grid = load_grid(name)
    buses = minimal_placement(grid)
    assert len(buses) == count
    assert np.linalg.matrix_rank(MeasurementModel(full_site(grid, buses), grid).h.toarray()) == len(
        grid.buses
    )
