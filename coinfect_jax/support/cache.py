"""Machine code kept on disk between commands.

Loading it runs code, so a file is read only if no one but this user could have written it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import warn
from . import runtime
from .arrays import jax, jnp
from .installation import TRACED, source_digest, versions

if TYPE_CHECKING:
    from jax.stages import Compiled

MOST_BYTES = 500_000_000
# The folder may hold the user's files too. Ours are named by a hash, with a suffix while being written.
_UNFINISHED = ".coinfect-partial"
_OUR_NAME = re.compile(r"[0-9a-f]{64}(\.\w+\.coinfect-partial)?")
_folder: list[Path] = []  # empty while nothing is kept


def turn_on() -> None:
    """Keep code in the folder that `COINFECT_CACHE` names, or in the user's cache. Empty is off."""
    _folder.clear()
    if os.environ.get("COINFECT_CACHE") == "" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(RuntimeError):  # there may be no home
        folder = _chosen_folder()
        if _files_have_owners() or folder.resolve().is_relative_to(Path.home().resolve()):
            _folder.append(folder / "programs")
        else:
            warn(
                f"Compiled code is not kept in {folder}, since other users may be able to write "
                f"there. Set COINFECT_CACHE to a folder inside {Path.home()}."
            )


def _chosen_folder() -> Path:
    if named := os.environ.get("COINFECT_CACHE"):
        return Path(named)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "coinfect-jax"


def _files_have_owners() -> bool:
    """On Windows `stat` names no owner. There only the user's profile is known to be private."""
    return hasattr(os, "getuid")


def _processor() -> str:
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        wanted = ("vendor", "model", "cpu family", "flags", "Features", "CPU")
        return "".join(line for line in lines if line.startswith(wanted))
    return platform.processor() + platform.node()


@functools.cache
def _installation() -> bytes:
    """All but its arguments that a program depends on: source, versions and processor."""
    parts = (source_digest(), versions(TRACED), platform.python_version(), _processor())
    return hashlib.sha256(repr(parts).encode()).digest()


def _name(key: str) -> str:
    settings = sorted(
        item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_", "EQX_"))
    )
    devices = [device.device_kind for device in jax.devices()]
    options = (jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision)  # type: ignore[attr-defined]
    parts = (key, settings, devices, options, runtime.missed_loop_flag())
    return hashlib.sha256(_installation() + repr(parts).encode()).hexdigest()


def _is_private(status: os.stat_result) -> bool:
    if not _files_have_owners():
        return True  # `turn_on` has checked the folder
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path) -> "Compiled | None":
    from jax.experimental.serialize_executable import deserialize_and_load

    with path.open("rb") as file:
        checksum, content = file.read(32), file.read()
        if not _is_private(os.fstat(file.fileno())) or checksum != _checksum(path, content):
            return None
    uses_lapack, code, inputs, outputs = pickle.loads(content)
    if uses_lapack:  # JAX links to LAPACK when it first lowers a call to it
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
    program = deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    path.touch()
    return program


def _store(path: Path, program: "Compiled") -> None:
    from jax.experimental.serialize_executable import serialize

    calls = re.findall(r'custom_call_target="(\w+)"', program.as_text() or "")
    if any("callback" in call for call in calls):
        return
    content = pickle.dumps((any("lapack" in call for call in calls), *serialize(program)))
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    # A reader sees a whole file or none. What a killed command leaves is pruned in its turn.
    with tempfile.NamedTemporaryFile(
        dir=path.parent, prefix=f"{path.name}.", suffix=_UNFINISHED, delete=False
    ) as file:
        file.write(_checksum(path, content) + content)
    os.replace(file.name, path)
    _prune(path.parent)


def _was_written_by_us(path: Path) -> bool:
    """Other tools name files by a hash too, so the checksum must agree before one is removed."""
    if path.suffix == _UNFINISHED:
        return True
    with path.open("rb") as file:
        checksum = file.read(32)
        digest = hashlib.file_digest(file, lambda: hashlib.sha256(path.name.encode()))
    return checksum == digest.digest()


def _prune(folder: Path) -> None:
    """Keep our own files within `MOST_BYTES`. Those that were used longest ago go first."""
    entries = [
        entry
        for entry in os.scandir(folder)
        if _OUR_NAME.fullmatch(entry.name) and entry.is_file(follow_symlinks=False)
    ]
    entries.sort(key=lambda entry: entry.stat().st_mtime, reverse=True)
    room = MOST_BYTES
    for entry in entries:
        size = entry.stat().st_size
        if size <= room:
            room -= size
        elif _was_written_by_us(Path(entry.path)):
            os.unlink(entry.path)


def compiled(key: str, compile_anew: Callable[[], "Compiled"]) -> "Compiled":
    """The program that is kept under `key`, or else a new one, which is then kept."""
    if not _folder:
        return compile_anew()
    path = _folder[0] / _name(key)
    # Whatever is wrong with the cache, from a full disk to a damaged file, only costs time.
    with contextlib.suppress(Exception):
        if program := _load(path):
            return program
    program = compile_anew()
    with contextlib.suppress(Exception):
        _store(path, program)
    return program
