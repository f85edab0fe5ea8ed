"""A sweep's chunks on a Dask cluster."""

import contextlib
import functools
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from typing import TYPE_CHECKING

from .. import __version__
from ..errors import ComputationError, InputError, need_extra, warn
from ..support.installation import source_digest, versions
from .job import Chunk, Job, in_window

if TYPE_CHECKING:
    from distributed import Client, Future

_NUMERICAL = ("jax", "jaxlib", "diffrax", "numpy", "scipy")  # SciPy lays out the designs
_LOADING = threading.Lock()
_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)


def _on_worker(packed: bytes, index: int) -> Chunk:
    """The same job each time, so that the worker compiles once."""
    with _LOADING:
        job = _unpickled(packed)
    return job(index)


def _inspector() -> Callable[[], str | None]:
    """A function that says what is wrong with the package wherever it runs, if anything is.

    It is nested, so that it is sent by value and runs where the package is missing or older.
    """
    version, digest = __version__, source_digest()

    def fault() -> str | None:
        import importlib

        try:
            importlib.import_module("coinfect_jax.sweeps.cluster")
        except ImportError as error:
            return f"cannot import coinfect-jax ({error})"
        theirs = importlib.import_module("coinfect_jax").__version__
        if theirs != version:
            return f"has version {theirs}"
        with contextlib.suppress(ImportError):  # early versions have no digest
            installation = importlib.import_module("coinfect_jax.support.installation")
            if installation.source_digest() == digest:
                return None
        return f"has other code of coinfect-jax than this machine, though also numbered {version}"

    return fault


def _check_installed(client: "Client") -> None:
    """The scheduler unpickles each task, so it needs this package just as the workers do."""
    try:
        # A worker that is lost just now is no fault: Dask does without it.
        workers = client.run(_inspector(), on_error="ignore")
        faults = {"scheduler": client.run_on_scheduler(_inspector())}
        faults |= {f"worker at {address}": fault for address, fault in workers.items()}
        for machine, fault in faults.items():
            if fault:
                raise InputError(
                    f"Dask's {machine} {fault}. Install coinfect-jax[cluster], in version "
                    f"{__version__} and from the same source as here, for the scheduler and for "
                    "each worker, and start them again."
                )
        _compare_libraries(client.run(versions, _NUMERICAL, on_error="ignore"))
    except OSError as error:
        raise ComputationError(
            f"The Dask scheduler does not answer ({error}). Check that it is still running."
        ) from None


def _compare_libraries(by_worker: Mapping[str, Mapping[str, str]]) -> None:
    ours = versions(_NUMERICAL)
    for address, theirs in by_worker.items():
        for name in _NUMERICAL:
            if theirs[name] != ours[name]:
                warn(
                    f"Dask's worker at {address} has {name} {theirs[name]}, and this machine "
                    f"{ours[name]}, so its runs may differ from a local sweep's. Install the same versions."
                )
                return


def _checked_work() -> Callable[[bytes, int], Chunk]:
    """`_on_worker` after a check of the package, since a worker may join once the sweep has begun."""
    fault = _inspector()

    def work(packed: bytes, index: int) -> Chunk:
        if found := fault():
            raise ImportError(f"a worker that joined later {found}")
        from coinfect_jax.sweeps.cluster import _on_worker

        return _on_worker(packed, index)

    return work


@contextlib.contextmanager
def connected(scheduler: "str | Client | None") -> Iterator["Client | None"]:
    """A Dask client that can run a sweep, from an address or as given. None stays None."""
    if not isinstance(scheduler, str):
        if scheduler is not None:
            _check_installed(scheduler)
        yield scheduler
        return
    distributed = need_extra("distributed", "cluster", "A scheduler")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check its address."
        ) from None
    with client:
        _check_installed(client)
        yield client


def _first_done(running: set["Future[Chunk]"]) -> set["Future[Chunk]"]:
    """Dask's own `wait` needs a default client, which the user's need not be."""
    while not (done := {future for future in running if future.done()}):
        time.sleep(0.005)
    return done


def run_on_cluster(job: Job, indices: list[int], client: "Client") -> Iterator[Chunk]:
    """Only this process writes, so workers need no shared disk. Dask redoes a lost worker's chunks."""
    import cloudpickle
    import distributed

    packed = cloudpickle.dumps(job)
    if not client.nthreads():
        warn("The scheduler has no workers yet. The sweep waits for them.")
    try:
        yield from in_window(
            functools.partial(client.submit, _checked_work(), packed, pure=False),
            _first_done,
            lambda: 2 * sum(client.nthreads().values()) + 1,
            indices,
        )
    except (distributed.KilledWorker, futures.CancelledError, OSError, ImportError) as error:
        raise ComputationError(
            f"The cluster failed ({type(error).__name__}: {error}). Check that the scheduler and each "
            "worker have this version of coinfect-jax, and enough memory. The same command resumes the sweep."
        ) from None
