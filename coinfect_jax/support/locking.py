"""One writer at a time in a folder of results.

The lock is the operating system's own, so it ends with its process, even after `kill -9`, and a
shared disk carries it between machines. Where a disk has no such locks, a marker file stands in, which
names its process so that a later one on that machine can tell that it has died.
"""

import contextlib
import errno
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from .files import PathLike, cannot_write, missing_folders, remove_if_empty

if TYPE_CHECKING:
    from filelock import BaseFileLock

LOCK_FILE = ".coinfect-lock"
_PATIENCE = 1.0  # seconds: enough for another's `save` to end, and too short to look like a hang
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # from Lustre, NFS and some FUSE disks


@dataclass
class Hold:
    """A run's lock on a folder. `run` calls `sample`, so several functions may be inside it."""

    lock: "BaseFileLock"
    created: list[Path]  # the folders that were made for it
    users: int = 1
    last_step: Callable[[], None] | None = None  # for the last of them to take, under the lock
    counting: threading.Lock = field(default_factory=threading.Lock)

    def join(self) -> bool:
        """False if it has ended."""
        with self.counting:
            if self.users == 0:
                return False
            self.users += 1
            return True

    def leave(self) -> None:
        with self.counting:
            self.users -= 1
            if self.users:
                return
        try:
            if self.last_step:
                self.last_step()
        finally:
            _release(self.lock)
            remove_if_empty(self.created)


# By context and not by process: two threads of a notebook must not share a folder either. A thread
# that works for a run is started in a copy of that run's context.
_holds: ContextVar[dict[Path, Hold]] = ContextVar("holds")


def _acquire(folder: Path) -> "BaseFileLock":
    import filelock

    path = folder / LOCK_FILE
    lock: BaseFileLock = filelock.FileLock(path, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire(_PATIENCE)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        path.unlink(missing_ok=True)
        lock = filelock.SoftFileLock(f"{path}-marker", thread_local=False)
        lock.acquire(_PATIENCE)
    return lock


def _release(lock: "BaseFileLock") -> None:
    # On Unix filelock leaves its file. It is safe to remove while still locked, since whoever was
    # waiting sees that the file has gone and makes another. Elsewhere filelock removes it.
    if os.name == "posix" and Path(lock.lock_file).name == LOCK_FILE:
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
    lock.release()


def _take(folder: Path) -> Hold:
    import filelock

    created = missing_folders(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return Hold(_acquire(folder.resolve()), created)
    except filelock.Timeout as busy:
        message = (
            f"{folder}: another run is writing its results here. Wait for it to end, stop it, or "
            "choose another folder."
        )
        if Path(busy.lock_file).name != LOCK_FILE:
            message += f" If it was killed on another machine, delete {busy.lock_file}."
        raise InputError(message) from None
    except OSError as error:
        remove_if_empty(created)
        raise cannot_write(folder, error) from None


@contextlib.contextmanager
def locked(folder: PathLike) -> Iterator[Hold]:
    """Keep other runs from writing in `folder`. Raises `InputError` if one is, or if we cannot."""
    key = Path(os.path.realpath(folder))
    held = _holds.get({})
    hold = held.get(key)
    if hold is None or not hold.join():
        hold = _take(Path(folder))
    token = _holds.set(held | {key: hold})
    try:
        yield hold
    finally:
        _holds.reset(token)
        hold.leave()


def locked_if_given(folder: PathLike | None) -> contextlib.AbstractContextManager[Hold | None]:
    if folder is None:
        return contextlib.nullcontext()
    return locked(folder)
