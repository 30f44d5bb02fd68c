"""The yardstick of every check of bias: the standard errors of the estimates."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from spdereg.arrays import Floats
from spdereg.covariance.lack_of_fit import Line
from spdereg.diagnostics.check import Evidence
from spdereg.theory.estimators import line_design, projection
from spdereg.theory.small_arrays import pseudo_inverse

TOLERATED = 0.5  # standard errors, at which a 95% interval still covers 92%


class Bias(NamedTuple):
    """The size of the largest bias among the estimates, in standard errors, and whose it is."""

    size: float
    parameter: str

    def __str__(self) -> str:
        return f"{self.parameter} by about {self.size:.1f} standard errors"


class Sensitivity:
    """How many standard errors an error in each log V moves κ and σ0².

    Least squares on the `line`, by default the plain one, stands in for the estimator. Its standard
    errors allow for correlated neighbours and for changing volatility.
    """

    def __init__(self, evidence: Evidence, line: Line | None) -> None:
        data = evidence.data
        centre = data.positions.sum(axis=0) / len(data.positions)
        span = data.positions.max(axis=0) - data.positions.min(axis=0)
        span[span == 0] = 1
        plain = line_design((data.positions - centre) / span)
        design = plain if line is None else line.design
        # The slopes of the design's columns, and their values at the origin.
        affine = pseudo_inverse(plain) @ design
        at_origin = affine[:1] + (centre - data.origin) / span @ affine[1:]
        contrasts = np.concatenate([affine[1:], at_origin])
        estimated = np.abs(contrasts / np.abs(design).max(axis=0)).max(axis=1) > 1e-8
        weights = contrasts[estimated] @ projection(design, data.counts)
        variances = weights**2 @ data.variances * (evidence.inflation * evidence.unevenness)
        self.weights = weights / np.sqrt(variances)[:, None]
        self.names = list(compress(["kappa"] * data.dimension + ["sigma0_sq"], estimated))

    def bias(self, errors: Floats) -> Bias:
        """The effect of these `errors` in log V."""
        sizes = np.abs(self.weights @ errors)
        if len(sizes) == 0:
            return Bias(math.nan, "")
        worst = sizes.argmax()
        return Bias(float(sizes[worst]), self.names[worst])
