import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qufit.engine.algebra import solve_positive


@given(size=st.integers(1, 8), seed=st.integers(0, 999), shift=st.sampled_from([0.1, -0.5]))
def test_elimination_solves_positive_matrices_and_refuses_others(size, seed, shift):
    root = np.random.default_rng(seed).standard_normal((size + 1, size))
    matrix = root[1:] @ root[1:].T + shift * np.eye(size)
    found = solve_positive(matrix.tolist(), root[0].tolist())
    if np.linalg.eigvalsh(matrix)[0] > 0:
        np.testing.assert_allclose(found, np.linalg.solve(matrix, root[0]), rtol=1e-8)
    else:
        assert found is None
