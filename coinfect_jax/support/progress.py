"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import threading
import time
from typing import Any


class Progress:
    """Safe to use from several threads. Once closed, it stops any thread that still reports to it."""

    def __init__(self, task: str, total: int, show: bool) -> None:
        self._task, self.total, self._show = task, total, show
        self._done, self._note, self._printed = 0, "", -float("inf")
        self._lock, self._closed = threading.Lock(), False
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        if self._show and sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[note]}", markup=False),
                console=console.Console(stderr=True),
                redirect_stdout=False,
            )
            self._bar.start()
            self._id = self._bar.add_task(self._task, total=self.total, note="")
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        if self._bar is not None:
            self._bar.stop()

    def note(self, text: str) -> None:
        self._note = text
        self.advance(0)

    def advance(self, count: int = 1) -> None:
        if self._closed:
            raise InterruptedError
        with self._lock:
            self._done += count
            if self._bar is not None:
                self._bar.update(self._id, completed=self._done, total=self.total, note=self._note)
            elif self._show and (
                time.monotonic() - self._printed > 5 or (count and self._done >= self.total)
            ):
                self._printed = time.monotonic()
                note = f", {self._note}" if self._note else ""
                print(f"{self._task}: {self._done:,} of {self.total:,}{note}", file=sys.stderr)
