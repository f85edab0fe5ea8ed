"""The only place that touches process-wide JAX settings. Importing it does not import JAX."""

import functools
import gc
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import wrapt

_T = TypeVar("_T")
_R = TypeVar("_R")

COMPILING = threading.RLock()  # held for a first call, so that threads do not each compile it
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_flag(flags: str) -> str:
    """`flags` plus the XLA option that compiles a whole solver loop as one CPU kernel."""
    if _SMALL_LOOPS in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_SMALL_LOOPS}=100000000"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, option + ",", 1)
    return f"{flags} {option}".strip()


def _set_option(name: str, value: bool | float | str) -> None:
    """Now, or as soon as anyone imports JAX. The environment would hand it on to child processes."""
    wrapt.register_post_import_hook(lambda jax: jax.config.update(name, value), "jax")


def configure() -> None:
    """Settings that every use needs. Runs when the package is imported."""
    # XLA reads this option from the environment alone.
    os.environ["XLA_FLAGS"] = with_loop_flag(os.environ.get("XLA_FLAGS", ""))
    # float32 cannot tell 10**8 people from 10**8 + 1.
    _set_option("jax_enable_x64", True)
    # Threads scale across cores only when each runs its own computation.
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
        _set_option("jax_cpu_enable_async_dispatch", False)


def configure_command_line(*, cache: bool = True) -> None:
    """Keep compiled code between commands. `COINFECT_CACHE` names the folder; empty turns it off."""
    gc.set_threshold(100_000, 20, 20)  # importing and tracing make millions of objects that stay
    # Equinox's error callbacks would block the cache. Results carry their own status.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    if (
        not cache
        or "JAX_COMPILATION_CACHE_DIR" in os.environ
        or os.environ.get("COINFECT_CACHE") == ""
    ):
        return
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get("COINFECT_CACHE") or base / "coinfect-jax")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        _set_option("jax_compilation_cache_dir", str(folder))
        _set_option("jax_persistent_cache_min_compile_time_secs", 0.2)


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(work: Callable[[_T], _R], items: Iterable[_T]) -> Iterator[_R]:
    """`map` on all cores. Threads, because `fork` deadlocks JAX and compiled code frees the GIL."""
    pool = ThreadPoolExecutor(cores())
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@functools.cache
def supported(**options: Any) -> dict[str, Any]:
    """These compiler options, or none if this XLA lacks one."""
    import jax

    try:
        with jax.ensure_compile_time_eval():
            jax.jit(lambda: 0).lower().compile(options)
    except Exception:  # its kind differs between versions
        return {}
    return options


def quick_jit(function: Callable[..., _R]) -> Callable[..., _R]:
    """`jax.jit` for code that takes longer to compile than to run. It cannot be called inside another."""

    @functools.cache
    def compiled() -> Any:
        import jax

        # XLA's older code generator compiles long scalar code in half the time.
        return jax.jit(function, compiler_options=supported(xla_cpu_use_fusion_emitters=False))

    return lambda *arguments: compiled()(*arguments)
