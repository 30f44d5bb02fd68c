"""A study is the same wherever it runs."""

import multiprocessing
import os
import threading
import time
import warnings

import joblib
import pandas as pd
import pytest

import spdereg


def run(before=lambda panel: None, **options):
    """A study that fails, warns and draws, and the processes that it ran in."""

    def moody(panel, rng):
        before(panel)
        time.sleep(0.005)  # Lets other threads in while this one is listening.
        draw = rng.random()
        if draw < 0.2:
            raise ValueError(draw)
        if draw > 0.6:
            spdereg.simulate(spdereg.SPDE(), 1, [0.5], method="truncation", K=int(100 * draw))
        return draw

    with pytest.warns(spdereg.SPDERegWarning, match="moody failed"):
        study = spdereg.monte_carlo(
            spdereg.SPDE(theta1=1),
            {"ours": spdereg.LogLinearRV, "moody": moody, "process": lambda panel: os.getpid()},
            n=100,
            positions=[0.25, 0.5, 0.75],
            replications=24,
            rng=3,
            **options,
        )
    return study, set(study.estimates.query("estimator == 'process'")["estimate"])


@pytest.fixture(scope="module")
def serial():
    study, processes = run()
    assert processes == {os.getpid()}
    assert len(study.warnings) and len(study.failures)
    return study


def assert_same(study, serial):
    for name in ("table", "estimates", "failures", "warnings"):
        frames = (getattr(one, name).query("estimator != 'process'") for one in (study, serial))
        pd.testing.assert_frame_equal(*frames, check_exact=True)


def test_threads(serial):
    before = warnings.filters[:], warnings.showwarning
    threads = set()
    with joblib.parallel_config(backend="threading", n_jobs=3):
        study, _ = run(lambda panel: threads.add(threading.get_ident()))
    assert threading.get_ident() not in threads
    assert_same(study, serial)
    assert (warnings.filters, warnings.showwarning) == before


def test_processes(serial):
    study, processes = run(n_jobs=2)
    assert os.getpid() not in processes
    assert_same(study, serial)
    # The same workers, which are slow to start, take closures that draw and estimate.
    scale, options = 3.0, {"truth": {"mu": 0}, "replications": 20, "rng": 0}
    draw, estimator = lambda g: scale * g.normal(size=9), lambda x: (x.mean(), scale / 3)
    one, two = (spdereg.monte_carlo(draw, estimator, n_jobs=jobs, **options) for jobs in (1, 2))
    assert one.estimates.equals(two.estimates)
    assert one.estimates["estimate"].is_unique


@pytest.fixture
def distributed(monkeypatch, tmp_path):
    """Dask, with workers that share one import of the libraries where the system allows it."""
    module = pytest.importorskip("distributed")
    method = "spawn"
    if "forkserver" in multiprocessing.get_all_start_methods():
        method = "forkserver"
        monkeypatch.chdir(tmp_path)  # In the clone it would import the source, not what is tested.
        multiprocessing.set_forkserver_preload(["distributed", "spdereg.simulation.monte_carlo"])
        pytest.importorskip("multiprocessing.forkserver").ensure_running()
    settings = {
        "distributed.worker.multiprocessing-method": method,
        "distributed.comm.timeouts.connect": "5s",  # how long a dead worker may be called
    }
    with pytest.importorskip("dask").config.set(settings):
        yield module


def test_a_dask_cluster_that_loses_a_worker(distributed, serial, tmp_path):
    fatal = spdereg.simulate(spdereg.SPDE(theta1=1), 100, [0.25, 0.5, 0.75], rng=serial.seeds[12])
    grave, tests = tmp_path / "grave", os.getpid()

    def die_once(panel):
        if panel.equals(fatal) and not grave.exists() and os.getpid() != tests:
            grave.write_text(str(os.getpid()))
            os._exit(1)

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health page
            local_directory=tmp_path,
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        workers = set(client.run(os.getpid).values())
        study, processes = run(die_once)
    assert len(workers) == 2
    assert int(grave.read_text()) in workers
    assert os.getpid() not in processes
    assert_same(study, serial)


def test_lambdas_reach_the_multiprocessing_backend(serial):
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        study, processes = run()
    assert os.getpid() not in processes
    assert_same(study, serial)


def test_other_threads_keep_their_filters():
    raised = []

    def elsewhere():
        try:
            spdereg.simulate(spdereg.SPDE(), 1, [0.5], method="truncation", K=5)
        except spdereg.SPDERegWarning as warning:
            raised.append(warning)

    def estimator(panel):
        (thread := threading.Thread(target=elsewhere)).start()
        thread.join()
        return 1.0

    study = spdereg.monte_carlo(spdereg.SPDE(), estimator, n=9, positions=[0.5], replications=2)
    assert len(raised) == 2 and study.warnings.empty
