"""The direct calls of LAPACK, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from spdereg.theory.small_arrays import median, pseudo_inverse, solve, symmetric_eigen


@pytest.mark.parametrize("columns", [[0], [0, 1], [0, 1, 0], [2], [0, 2]])
def test_the_pseudo_inverse_allows_repeated_and_zero_columns(columns):
    matrix = (np.random.default_rng(0).normal(size=(7, 3)) * [1, 1, 0])[:, columns]
    assert_allclose(pseudo_inverse(matrix), np.linalg.pinv(matrix), atol=1e-14)


def test_eigenvectors_rebuild_their_matrix():
    root = np.random.default_rng(0).normal(size=(4, 4))
    values, vectors = symmetric_eigen(root @ root.T)
    assert_allclose(vectors * values @ vectors.T, root @ root.T, atol=1e-13)


def test_a_singular_system_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        solve(np.ones((2, 2)), np.eye(2))


@pytest.mark.parametrize("values", [[3.0], [3.0, 1.0], [5.0, 1.0, 2.0], [np.nan, 1.0, 2.0]])
def test_the_median(values):
    assert_equal(median(np.array(values)), np.median(values))
