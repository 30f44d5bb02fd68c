"""Integrated powers of a changing volatility."""

import numpy as np
import pytest

import spdereg
from spdereg import InputError, LogLinearRV, SPDERegWarning


def test_integrated_volatility(draw, covers):
    volatility, z = 1 + 0.8 * np.sin(np.linspace(0, 9, 1000)), []
    for seed in range(120):
        panel = draw(T=0.2, rng=seed, volatility=volatility)
        for options in ({}, {"power": 4, "kappa": 1}, {"bipower": True}):
            truth = 0.2 * np.mean(volatility ** options.get("power", 2))
            found = spdereg.integrated_volatility(panel, **options)
            z.append((found.params["integral"] - truth) / found.bse["integral"])
    covers(np.reshape(z, (120, 3)))
    assert found.params["integral"] == pytest.approx(0.2 * found.params["mean"])


def test_the_integral_is_withheld_off_the_model_and_for_faults(panel):
    spiked = panel.copy()
    spiked.iloc[500, 3] += 30
    for values, words in ((panel.cumsum(), "model's paths"), (spiked, "Spikes")):
        with pytest.warns(SPDERegWarning, match=words) as caught:
            found = spdereg.integrated_volatility(values)
        assert len(caught) == 1 and found.conf_int().join(found.params.rename(2)).isna().all(
            axis=None
        )
        assert spdereg.integrated_volatility(values, check=False).bse.notna().all()
    spiked.iloc[500, 3] = -9999
    with pytest.raises(InputError, match="-9999"):
        spdereg.integrated_volatility(spiked)


def test_the_integral_allows_for_boundaries_and_for_common_factors(draw, covers):
    spde, y, z = spdereg.SPDE(theta1=1), np.linspace(0.02, 0.5, 7), []
    for seed in range(30):
        panel = spdereg.simulate(spde, 500, y, rng=seed)
        found = spdereg.integrated_volatility(panel, domain=(0, 1), margin=0)
        z.append((found.params["mean"] - 1) / found.bse["mean"])
    covers(z)
    shared = draw(kappa=0) + draw(kappa=0, rng=2).iloc[:, [5]].to_numpy()
    found, fit = spdereg.integrated_volatility(shared), LogLinearRV(shared).fit("EWC")
    assert found.bse["mean"] == pytest.approx(fit.natural.bse["sigma0_sq"], rel=0.01)


def test_the_integral_allows_for_close_positions_at_another_roughness():
    spde = spdereg.SPDE(theta1=1, roughness=0.4)
    panel = spdereg.simulate(spde, 500, np.linspace(0.4, 0.6, 21), rng=0)
    options = {"roughness": 0.4, "domain": (0, 1)}
    found, fit = (
        spdereg.integrated_volatility(panel, **options),
        LogLinearRV(panel, **options).fit(),
    )
    assert fit.cov_type == "EWC"
    assert found.bse["mean"] == pytest.approx(fit.natural.bse["sigma0_sq"], rel=0.01)
