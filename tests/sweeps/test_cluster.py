"""Sweeps on Dask clusters that the tests start on this machine."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
from support import SIR, sir_by_scipy, write

import coinfect_jax as cj
from coinfect_jax.sweeps import cluster

distributed = pytest.importorskip("distributed")

STUDY = """\
model = "sir.toml"
until = 50
outcomes = { cases = "total(infection)" }
sweep = { runs = 2500, vary = { beta = [0.3, 0.6] } }
"""
LACKING = "import sys; sys.modules['coinfect_jax'] = None"
OLDER = "import coinfect_jax; coinfect_jax.__version__ = '0.0.1'"
EDITED = "from coinfect_jax.support import installation as i; i.source_digest = lambda: 'edited'"


@pytest.fixture
def study(tmp_path):
    write(tmp_path / "sir.toml", SIR)
    return write(tmp_path / "study.toml", STUDY)


def local_client(workers):
    return distributed.Client(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
    )


@contextlib.contextmanager
def dask_process(role, prelude, *arguments):
    """A scheduler or worker in a Python that first runs `prelude`."""
    code = f"{prelude}; from distributed.cli.dask_{role} import main; main()"
    options = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-c", code, *map(str, arguments), *options]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def test_a_client_gives_scipys_numbers_and_stays_open(study):
    with local_client(2) as client:
        data = cj.sweep_study(cj.load_study(study), scheduler=client).data
        assert len(client.cluster.scheduler.task_prefixes) == 1  # the chunks went through it
        assert client.submit(abs, -3).result() == 3
    runs = np.arange(0, 2500, 400)
    exact = [sir_by_scipy([50], beta)[0, 3] for beta in data["beta"].values[runs]]
    assert data["cases"].values[runs] == pytest.approx(exact, rel=1e-6)


def test_a_scheduler_without_the_package_is_named(study, coinfect, tmp_path):
    file = tmp_path / "scheduler.json"
    with (
        dask_process("scheduler", LACKING, "--port", 0, "--scheduler-file", file),
        distributed.Client(scheduler_file=str(file), timeout=60, set_as_default=False) as client,
    ):
        done = coinfect("sweep", study, "--out", tmp_path, "--scheduler", client.scheduler.address)
    assert done.status == 2 and "Dask's scheduler cannot import coinfect-jax" in done.err
    assert "Install coinfect-jax[cluster]" in done.err and "Traceback" not in done.err


def test_a_worker_with_another_version_is_named(study):
    with (
        local_client(0) as client,
        dask_process("worker", OLDER, client.scheduler.address, "--no-nanny", "--nthreads", 1),
    ):
        client.wait_for_workers(1, timeout=60)
        with pytest.raises(cj.InputError, match=r"worker at tcp://.* has version 0\.0\.1"):
            cj.sweep_study(cj.load_study(study), scheduler=client)


def test_a_worker_with_other_code_under_the_same_version_is_refused(study, monkeypatch):
    with (
        local_client(0) as client,
        dask_process("worker", EDITED, client.scheduler.address, "--no-nanny", "--nthreads", 1),
    ):
        client.wait_for_workers(1, timeout=60)
        with pytest.raises(cj.InputError, match=r"worker at tcp://.* has other code"):
            cj.sweep_study(cj.load_study(study), scheduler=client)
        monkeypatch.setattr(cluster, "_check_installed", lambda client: None)
        with pytest.raises(cj.ComputationError, match="joined later has other code"):
            cj.sweep_study(cj.load_study(study), scheduler=client)


def test_a_worker_with_another_jax_gets_a_warning():
    theirs = cluster.versions(cluster._NUMERICAL) | {"jax": "0.4.0"}  # noqa: SLF001
    with pytest.warns(cj.CoinfectWarning, match=r"tcp://node has jax 0\.4\.0"):
        cluster._compare_libraries({"tcp://node": theirs})  # noqa: SLF001
