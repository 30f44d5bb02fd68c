"""Linear algebra and the median, for arrays so small that NumPy's own cost more than their work.

A fit of a dozen positions needs several of these. They call the same LAPACK routines as
`numpy.linalg`, without its handling of types and of stacked matrices.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from spdereg.arrays import Floats


@lru_cache(maxsize=16)
def identity(size: int) -> Floats:
    """The identity matrix, which is shared and cannot be written to."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def solve(matrix: Floats, right: Floats) -> Floats:
    """The x for which `matrix` x = `right`."""
    _, _, x, info = lapack.dgesv(matrix, right)
    _check(info)
    return np.ascontiguousarray(x)


def thin_svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """U, the singular values in falling order, and V'."""
    u, sizes, vt, info = lapack.dgesdd(matrix, full_matrices=0)
    _check(info)
    return u, sizes, vt


def symmetric_eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues in rising order, and the eigenvectors as columns."""
    if len(matrix) == 0:
        return np.empty(0), matrix
    values, vectors, info = lapack.dsyevd(matrix, lower=1)
    _check(info)
    return values, np.ascontiguousarray(vectors)


def pseudo_inverse(matrix: Floats) -> Floats:
    """The weights of least squares on columns that may depend on each other."""
    if matrix.shape[1] == 1 and 0 < (square := float(np.vdot(matrix, matrix))) < math.inf:
        return matrix.T / square
    u, sizes, vt = thin_svd(matrix)
    sizes[sizes <= sizes[0] * max(matrix.shape) * math.ulp(1.0)] = np.inf
    return vt.T / sizes @ u.T


def median(values: Floats) -> float:
    """The median of a vector: NaN if it holds one."""
    ordered, count = np.sort(values), len(values)
    if math.isnan(ordered[-1]):
        return math.nan
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def _check(info: int) -> None:
    if info:
        raise np.linalg.LinAlgError("The matrix is singular, or not finite.")
