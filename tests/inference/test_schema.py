"""docs/schema-1.json describes every key that is written, and what the release wrote."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jsonschema import Draft202012Validator

import spdereg
from spdereg.cli.main import main

HERE = Path(__file__).parent
SCHEMA = json.loads((HERE.parents[1] / "docs" / "schema-1.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::spdereg.SPDERegWarning")


def closed(schema):
    """The schema, but refusing the keys that it does not describe."""
    if not isinstance(schema, dict):
        return schema
    more = {"additionalProperties": False} if "required" in schema else {}
    return {key: closed(value) for key, value in schema.items()} | more


def faults(content):
    part = {"$defs": SCHEMA["$defs"], "$ref": f"#/$defs/{content['format'].partition('.')[2]}"}
    errors = Draft202012Validator(closed(part)).iter_errors(content)
    return [f"{error.json_path}: {error.message[:100]}" for error in errors]


@pytest.fixture(scope="module")
def panels():
    plain = spdereg.simulate(spdereg.SPDE(theta1=1), 120, np.arange(7) / 6, T=2, rng=0)
    dated = plain.set_axis(pd.bdate_range("2024-01-01", periods=121, tz="Asia/Tokyo")).copy()
    dated.iloc[60, 2], dated.iloc[30, 3] = 50, np.nan
    grid = list(itertools.product([0.3, 0.7], repeat=2))
    plane = spdereg.simulate(spdereg.SPDE(theta1=(1, 0), roughness=0.6), 60, grid, rng=0)
    return {"plain": plain, "dated": dated, "plane": plane}


@pytest.mark.parametrize(
    ("write", "kind"),
    [
        *itertools.product(["LogLinearRV", "realized"], ["plain", "dated", "plane"]),
        *itertools.product(
            ["WhittleEstimator", "DoubleIncrementEstimator", "ReactionEstimator"], ["plain"]
        ),
    ],
)
def test_what_is_written_today(panels, write, kind):
    made = getattr(spdereg, write)(panels[kind])
    assert faults(json.loads((made if write == "realized" else made.fit()).to_json())) == []


def test_given_options_and_the_command_line(panels, tmp_path, capsys):
    values = panels["plain"].to_numpy()
    stats = spdereg.realized(values, positions=np.arange(7), domain=(0, 6), dt=1, bipower=True)
    assert faults(json.loads(stats.to_json())) == []
    panels["plain"].to_csv(tmp_path / "a.csv")
    main(["fit", str(tmp_path / "a.csv"), "--test-kappa", "1", "--no-check", "--format", "json"])
    assert faults(json.loads(capsys.readouterr().out)) == []


@pytest.mark.parametrize("name", ["results-1.json", "realized-1.json"])
def test_what_the_release_wrote(name):
    Draft202012Validator.check_schema(SCHEMA)
    content = json.loads((HERE / "stored" / name).read_text())
    assert faults(content) == [] and Draft202012Validator(SCHEMA).is_valid(content)
    assert faults(content | {"_private": 1}) and faults(content | {"version": 4})
    content.popitem()
    assert not Draft202012Validator(SCHEMA).is_valid(content)


def test_a_profile_and_its_flux(panels, tmp_path, capsys):
    wave = np.exp(2j * np.pi * np.arange(72)[:, None] / 24 - (1 + 1j) * np.arange(4) / 2).real
    faulty = panels["dated"].iloc[:, 1:4]
    for panel in (pd.DataFrame(wave, columns=[1, 2, 3, 4]).round(3), faulty):
        panel.to_csv(tmp_path / "a.csv", index_label="time")
        flags = ["--model=profile", "--heat-capacity=3e6", "--format=json"]
        main(["fit", str(tmp_path / "a.csv"), *flags])
        assert faults(json.loads(capsys.readouterr().out)) == []
    main(["fit", str(tmp_path / "a.csv"), "--model=flow", *flags[1:]])
    assert faults(json.loads(capsys.readouterr().out)) == []
