"""Standard streams that are redirected or full, and signals."""

import os
import sys

import pytest

import spdereg
from spdereg.cli.main import main

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's devices")


@pytest.fixture
def file(draw, tmp_path):
    draw(100, 5).to_csv(tmp_path / "a.csv")
    return str(tmp_path / "a.csv")


@pytest.mark.parametrize("route", ["/dev/fd/{}", "/proc/self/fd/{}"])
def test_an_open_descriptor_is_appended_to(run, file, tmp_path, route):
    log = tmp_path / "log.txt"
    log.write_text("earlier\n")
    with open(log, "a") as stream:
        assert run("fit", file, "-o", route.format(stream.fileno()))[0] == 0
        stream.write("later")
    text = log.read_text()
    assert text.startswith("earlier\n") and "kappa" in text and text.endswith("\nlater")


def test_dev_stdout_keeps_what_is_there(file, capfd):
    os.write(1, b"earlier\n")  # pytest has pointed this descriptor at a regular file.
    assert main(["fit", file, "-o", "/dev/stdout"]) == 0
    out = capfd.readouterr().out
    assert out.startswith("earlier\n") and "kappa" in out


@pytest.mark.parametrize("words", [["fit"], ["simulate"]])
def test_a_full_disk_is_one_line(run, file, monkeypatch, words):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:  # Closing must not fail.
        patch.setattr(sys, "stdout", full)
        status, _, err = run(*words, *[file] * (words == ["fit"]))
    assert (status, err.count("\n")) == (2, 1) and "standard output: No space left" in err


def test_a_fit_that_is_killed_leaves_the_old_file_and_no_draft(run, file, tmp_path, monkeypatch):
    (tmp_path / "old").write_text("old")
    seen = []

    def look():
        seen.append((sorted(os.listdir(tmp_path)), (tmp_path / "old").read_text()))

    def fit(self):
        look()  # at what a signal would leave, which gives no time to clean up
        raise KeyboardInterrupt

    monkeypatch.setattr(spdereg.LogLinearRV, "fit", fit)
    assert run("fit", file, "-o", tmp_path / "old")[0] == 130
    look()
    assert seen == [(["a.csv", "old"], "old")] * 2


@pytest.mark.parametrize(
    "words",
    [
        "fit - -o {file}",
        "fit - --plot {link}",
        "rolling - --window 50 -o {file}",
        "rolling - --window 50 --plot {link}",
        "compare - other.csv -o {link}",
        "fit {link} -o {file}",
    ],
)
def test_the_input_is_not_replaced_under_another_name(run, file, tmp_path, monkeypatch, words):
    os.link(file, link := tmp_path / "a.png")
    before = link.read_bytes()
    with open(file) as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        status, _, err = run(*(word.format(file=file, link=link) for word in words.split()))
        assert status == 2 and "must be different files" in err
        assert os.path.samefile(file, link) and link.read_bytes() == before
        assert run("fit", "-", "-o", tmp_path / "out.txt")[0] == 0


def test_the_results_are_not_appended_to_the_input(run, file, monkeypatch):
    size = os.path.getsize(file)
    with open(file, "a") as redirected, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", redirected)
        assert run("fit", file)[0] == 2
    assert os.path.getsize(file) == size
