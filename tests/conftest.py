import gc
import json
import os
from pathlib import Path
from typing import NamedTuple

import jax
import pytest
from hypothesis import HealthCheck, Phase, settings

from coinfect_jax.cli.main import execute
from coinfect_jax.support import cache

gc.set_threshold(100_000, 20, 20)  # as the command line does
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded",
    phases=[Phase.explicit, Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """Between modules, workers and commands of this run of the tests, and no other."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ.setdefault("COINFECT_CACHE", str(folder / "cache"))
    cache.turn_on()


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cases" / "expected.json").exists():
        pytest.skip("the reference cases and agencies' files (../shared) are not here")
    return folder


@pytest.fixture(scope="session")
def expected(shared):
    return json.loads((shared / "cases" / "expected.json").read_text())


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def coinfect(capsys):
    """Runs a command in this process."""

    def run(*arguments):
        capsys.readouterr()
        status = execute([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compiled.append(event) if "backend_compile" in event else None
)


@pytest.fixture
def compilations():
    """A list that grows by one each time that JAX compiles."""
    _compiled.clear()
    return _compiled


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each compiled kernel holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
