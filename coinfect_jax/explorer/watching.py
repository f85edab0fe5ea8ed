"""The model or study on the page, loaded again whenever one of its files is saved."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import CoinfectError
from ..language.catalogue import locate
from ..support.document import read_toml
from .results import Explorer


def _named_in(path: Path, seen: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The file, and the model files that it names."""
    yield path
    with contextlib.suppress(CoinfectError):
        tables = read_toml(path)[0] if path.suffix == ".toml" and path not in seen else {}
        parts = tables.get("combine")
        for part in [tables.get("model"), *(parts if isinstance(parts, list) else ())]:
            if isinstance(part, str):
                yield from _named_in(locate(part, path.parent), seen | {path})


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


class Watched:
    """Hold `lock` while using it.

    Attributes:
        explorer: The last one that loaded.
        version: How many have.
        error: Why the files as they are now do not.
    """

    def __init__(self, load: Callable[[], Explorer], path: Path | None) -> None:
        self._load, self._path = load, path
        self.lock, self.version, self.error = threading.Lock(), 1, ""
        self.explorer = load()
        self._stamps = self._files()

    def _files(self) -> dict[Path, tuple[int, int] | None]:
        if self._path is None:
            return {}
        data = (o.path for o in self.explorer.study.observations if o.path)
        return {path: _stamp(path) for path in (*_named_in(self._path), *data)}

    def refresh(self) -> None:
        if all(_stamp(path) == stamp for path, stamp in self._stamps.items()):
            return
        self._stamps |= {path: _stamp(path) for path in self._stamps} | self._files()
        try:
            self.explorer = self._load()
        except CoinfectError as error:
            self.error = str(error)
        else:
            self.version, self.error = self.version + 1, ""
