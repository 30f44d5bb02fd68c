"""Every example in a docstring runs, and prints what it shows."""

import doctest
import pkgutil
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import spdereg
from spdereg.kernel import IS_COMPILED

MODULES = [
    module.name
    for module in pkgutil.walk_packages(spdereg.__path__, "spdereg.")
    if module.name != "spdereg.__main__" and (IS_COMPILED or not module.name.endswith(".compiled"))
]
EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(import_module(name))
    if test.examples
]


@pytest.fixture(scope="module")
def panels():
    """Those that docs/api.md gives the examples."""
    panel = spdereg.simulate(spdereg.SPDE(theta1=1), 1000, np.linspace(0.05, 0.95, 11), rng=0)
    times, depths = pd.date_range("2024-06", periods=240, freq="60min"), np.arange(5) / 10
    wave = np.exp(2j * np.pi * np.arange(240)[:, None] / 24 - (9.6 + 8.9j) * depths).real
    noise = np.random.default_rng(0).normal(0, 0.01, wave.shape)
    return {"panel": panel, "temperatures": pd.DataFrame(15 + 3 * wave + noise, times, depths)}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_prints_what_it_shows(example, panels, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"np": np, "pd": pd, "spdereg": spdereg}
    example.globs |= {name: panel.copy() for name, panel in panels.items()}
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)
