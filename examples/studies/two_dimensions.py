"""Every parameter in two dimensions, and the spatial covariance outside the paper's model.

A withheld interval counts as one that does not cover. Unchecked fits get a third of the
replications, and cameras an eighth.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spdereg
from spdereg import SPDE

AXIS = np.arange(2, 19) / 20
GRID = list(product(AXIS, AXIS))
COARSE = list(product(np.arange(1, 10) / 10, repeat=2))
FIELDS = [
    SPDE(theta1=(1, -2), theta2=1, roughness=0.6),
    SPDE(theta1=(0.2, 0.2), theta2=0.4, roughness=0.3),
    SPDE(theta1=(0, 3), theta2=2, roughness=0.8),
]
SPOT = 2 * np.exp(-np.sum((np.array(GRID) - [0.4, 0.55]) ** 2, axis=1) / (2 * 0.2**2))
SHOT = np.exp(-(np.array(GRID) - 0.5) @ FIELDS[0].kappa)  # in proportion to the field's variance
MOMENTS = 16  # in a step, of which an exposure averages the first few
# The arguments of `camera`. Noise is a share of the median column's realized volatility.
CAMERAS = {
    "10% even noise": (0.1, 0, 0),
    "10% shot noise": (0.1 * SHOT, 0, 0),
    "a spot of noise, 60% at its peak": (0.3 * SPOT, 0, 0),
    "exposure 1/8": (0, 1 / 8, 0),
    "exposure 1/4": (0, 1 / 4, 0),
    "exposure 1/4 and 25% shot noise": (0.25 * SHOT, 1 / 4, 0),
    "cells of half the spacing": (0, 0, 0.5),
    "cells of the whole spacing": (0, 0, 1),
}
SPATIAL = [
    (SPDE(theta1=1, roughness=0.3), np.arange(2, 39) / 40),
    (SPDE(theta1=(1, -2), roughness=0.5), COARSE),
    (SPDE(theta1=(1, -2), roughness=0.8), COARSE),
]


def truth(spde):
    axes = [""] if spde.ndim == 1 else ["_1", "_2"]
    values = {"sigma0_sq": spde.sigma0_sq, "theta2": spde.theta2, "sigma_sq": spde.sigma**2}
    for name, value in (("kappa", spde.kappa), ("theta1", spde.theta1)):
        values |= zip([name + axis for axis in axes], np.ravel(value), strict=True)
    return pd.Series(values | {"roughness": spde.roughness})


def measures(model, spde, cov_type="auto", check=True):
    """A row for each parameter."""
    with warnings.catch_warnings(action="ignore", category=spdereg.SPDERegWarning):
        found = model.fit(cov_type, check=check).natural
    true, (lower, upper) = truth(spde)[found.names], found.conf_int().to_numpy().T
    columns = {"truth": true, "estimate": found.params, "std err": found.bse}
    return pd.DataFrame(columns | {"covers": true.between(lower, upper)})


def double_increments(seed, spde, check):
    field = spdereg.simulate(spde, 2000, GRID, rng=np.random.default_rng([25, seed]), threads=1)
    return measures(spdereg.DoubleIncrementEstimator(field), spde, check=check)


def camera(seed, noise, exposure, cell):
    """A finer simulation, averaged over the exposure and over 2 × 2 points of each cell."""
    rng, spde = np.random.default_rng([27, seed]), FIELDS[0]
    moments = MOMENTS if exposure else 1
    axis = np.unique(AXIS[:, None] + np.array([-1, 1]) * cell / 80)
    positions = list(product(axis, axis))
    fine = spdereg.simulate(spde, 2000 * moments, positions, rng=rng, threads=1).to_numpy()[1:]
    points = len(axis) // len(AXIS)
    fine = fine.reshape(2000, moments, len(AXIS), points, len(AXIS), points)
    field = fine[:, : max(round(exposure * moments), 1)].mean(axis=(1, 3, 5)).reshape(2000, -1)
    scale = np.sqrt(noise / 2 * np.median(np.diff(field, axis=0).var(axis=0)))
    field += scale * rng.standard_normal(field.shape)
    return measures(spdereg.DoubleIncrementEstimator(field, positions=GRID, dt=1 / 2000), spde)


def spatial(seed, spde, positions):
    field = spdereg.simulate(spde, 500, positions, rng=np.random.default_rng([26, seed]))
    model = spdereg.LogLinearRV(field, domain=(0, 1), roughness="estimate")
    return measures(model, spde, "spatial")


def report(title, function, arguments, replications, jobs):
    found = Parallel(jobs)(delayed(function)(seed, *arguments) for seed in range(replications))
    print(f"\n| {title} | Truth | Mean | SD | Mean std err | Withheld | Covers | Misses |")
    print(f"{'|---' * 8}|")
    for name, rows in pd.concat(found).groupby(level=0, sort=False):
        estimates, errors = rows["estimate"], rows["std err"]
        numbers = rows["truth"].mean(), estimates.mean(), estimates.std(), errors.mean()
        withheld, covers = errors.isna().mean(), rows["covers"].mean()
        cells = [f"{x:.3f}" for x in numbers]
        cells += [f"{100 * abs(x):.1f}" for x in (withheld, covers, 1 - withheld - covers)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    count, jobs = options.replications, options.jobs
    for spde in FIELDS:
        report(f"roughness {spde.roughness}", double_increments, [spde, True], count, jobs)
        report("the same, unchecked", double_increments, [spde, False], max(count // 3, 1), jobs)
    for title, arguments in CAMERAS.items():
        report(title, camera, arguments, max(count // 8, 1), jobs)
    for spde, positions in SPATIAL:
        title = f"spatial, d = {spde.ndim}, roughness {spde.roughness}"
        report(title, spatial, [spde, positions], count, jobs)
