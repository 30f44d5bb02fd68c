"""Pickles hold a versioned plain state. Those of the releases are opened in .ci/releases."""

import importlib
import io
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import spdereg
from spdereg import pickling
from spdereg.stored import release_0_1 as legacy

pytestmark = pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")
Y = np.arange(7) / 6
# A pickle of `kept()`, which holds no pandas object, written with NumPy 1.23. Never write it again.
KEPT = Path(__file__).parent / "inference" / "stored" / "states-1.pickle"


def simulated():
    return spdereg.simulate(spdereg.SPDE(theta1=1), 150, Y, T=2, rng=0)


def kept():
    values, keywords = simulated().to_numpy(), {"positions": Y, "dt": 2 / 150}
    names = "LogLinearRV", "TrabsMEstimator", "WhittleEstimator", "DoubleIncrementEstimator"
    stats = spdereg.realized(values, **keywords)
    return [
        getattr(spdereg, name)(stats).fit(check=False) for name in (*names, "ReactionEstimator")
    ]


def opened(value):
    """The copy that a pickle gives, with the names that it imports and the kinds that it holds."""
    names, kinds = set(), set()

    def restore(kind, version, state):
        kinds.add(kind)
        return pickling.restore(kind, version, state)

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("spdereg"):
                names.add(f"{module}.{name}")
            found = super().find_class(module, name)
            return restore if found is pickling.restore else found

    return Listing(io.BytesIO(pickle.dumps(value))).load(), names, kinds


def test_no_pickle_names_anything_of_ours_but_restore(tmp_path):
    panel = simulated()
    panel.to_csv(tmp_path / "a.csv")
    stats = spdereg.realized(tmp_path / "a.csv")
    line = spdereg.LogLinearRV(panel, roughness="estimate", margin=0.2).fit(
        "known", bias_correction=True
    )
    wave = np.exp(2j * np.pi * np.arange(72)[:, None] / 24 - (3 + 3j) * Y[:4])
    results = [
        *kept(),
        line,
        spdereg.WhittleEstimator(panel).fit(),
        spdereg.ProfileEstimator(wave.real.round(3), positions=Y[:4], dt=1 / 75).fit(),
        spdereg.LogLinearRV(panel.cumsum()).fit(),  # Its notes and checks name options.
        spdereg.LogLinearRV.from_formula("log_rv ~ np.sqrt(y)", stats.to_frame()).fit(),
        spdereg.KnownVolCurvature(stats, 1).fit(),
        spdereg.KnownCurvatureVol([panel[:70], panel[70:]], 1).fit(),
    ]
    markets = {"a": panel.iloc[:, 1:4], "b": panel.iloc[:, 3:6]}
    time = panel.index.to_series(name="t")
    results.append(spdereg.KappaRegression(markets, "np.sqrt(t)", time).fit())
    everything = [
        *results,
        [each.summary() for each in results],
        [line.model.data, results[-1].model.data],
        spdereg.table(results),
        [line.natural, line.diagnostics(), line.roughness, line.lack_of_fit, line.test_kappa()],
        [line.get_influence(), line.get_prediction(), line.wald_test("kappa = 1")],
        [results[2].lr_test({"kappa": 1}), spdereg.from_json(line.to_json())],
        [results[-1].test_equal(), spdereg.from_json(results[3].to_json())],
        [stats, spdereg.realized(panel[:70]).update(panel[70:]), spdereg.SPDE()],
        [spdereg.kappa_break(panel), spdereg.rolling(panel, 100, step=50)],
        spdereg.read_panel(tmp_path / "a.csv"),
        spdereg.monte_carlo(spdereg.SPDE(), np.mean, n=5, positions=[0.5], replications=2),
    ]
    copies, names, kinds = opened(everything)
    assert names == {"spdereg.pickling.restore"}
    assert {"LinearResults", "Realized", "Study", "Summary"} < kinds
    for before, after in zip(results, copies, strict=False):
        assert json.loads(after.to_json()) == json.loads(before.to_json())


def test_an_error_keeps_its_options_and_goes_by_name():
    with pytest.raises(spdereg.InputError) as caught:
        spdereg.LogLinearRV(np.eye(3))
    error, names, _ = opened(caught.value)
    assert (str(error), error.options) == (str(caught.value), caught.value.options)
    assert names == {"spdereg.errors.InputError"}


def test_a_warning_keeps_its_options_and_goes_by_name():
    with pytest.warns(spdereg.SPDERegWarning) as caught:
        spdereg.LogLinearRV(simulated().cumsum()).fit("known")
    warning, names, _ = opened(caught[0].message)
    assert warning.args == caught[0].message.args
    assert names == {"spdereg.errors.SPDERegWarning"}


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
def test_the_kept_states_of_version_1_open():
    """The search that made them stopped up to 0.01 standard errors from the optimum."""
    for old, new in zip(pickle.loads(KEPT.read_bytes()), kept(), strict=True):
        shown = new.natural.bse.dropna()  # A fit may now withhold what the stored one keeps.
        np.testing.assert_allclose(old.natural.bse[shown.index], shown, rtol=0.01)
        assert old.natural.bse.notna().equals(old.natural.params.notna())
        np.testing.assert_allclose(old.predict(), new.predict(), atol=0.01 * shown["kappa"])
        for again in new, old.model.fit(check=False):
            assert ((again.params - old.params).abs() / old.bse).max() < 0.01
        assert old.diagnostics().ok == new.diagnostics().ok and "kappa" in str(old.summary())


@pytest.mark.parametrize(
    ("kind", "version"), [("SPDE", pickling.VERSION + 1), ("Unknown", pickling.VERSION)]
)
def test_a_later_pickle_is_refused(kind, version):
    with pytest.raises(spdereg.InputError, match="Upgrade spdereg"):
        pickling.restore(kind, version, {})


def test_stand_ins_are_only_for_modules_that_are_gone():
    package = Path(spdereg.__file__).parent
    for folder, modules in legacy._GONE.items():
        assert not [name for name in modules.split() if (package / folder / f"{name}.py").exists()]
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("spdereg.results.never")


def test_the_sums_of_the_release_are_found_where_its_pickles_look():
    old = b"cspdereg.increments.kernel\nSums\n)\x81}Vexponent\nK\x07sb."
    assert vars(pickle.loads(old)) == {"exponent": 7}


def test_a_pickle_of_the_release_opens_in_a_fresh_process():
    """The release's pickle of a one-cell table, from a module that is gone."""
    old = b"cspdereg.results.tables\nTable\n(((Vkappa\nllNtR."
    code = f"import pickle; print(pickle.loads({old!r}).as_csv(), end='')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("kappa\n", "")


@pytest.mark.parametrize("model", ["LogLinearRV", "WhittleEstimator", "KappaRegression"])
def test_a_save_that_fails_leaves_the_earlier_file(tmp_path, model):
    res, path = getattr(spdereg, model)(simulated()).fit(check=False), tmp_path / "fit.pickle"
    res.save(path)
    path.chmod(0o640)
    earlier = path.read_bytes()
    res.model.callback = lambda: None  # It cannot be pickled.
    with pytest.raises((pickle.PicklingError, AttributeError)):
        res.save(str(path))
    assert path.read_bytes() == earlier and os.listdir(tmp_path) == [path.name]
    del res.model.callback
    res.save(path, remove_data=True)
    assert len(path.read_bytes()) < len(earlier) and path.stat().st_mode & 0o777 == 0o640
    assert res.load(path).params.equals(res.params)
    res.save(stream := io.BytesIO())
    assert stream.getvalue() == path.read_bytes()
    with pytest.raises(FileNotFoundError):
        res.save(tmp_path / "absent" / "fit.pickle")
