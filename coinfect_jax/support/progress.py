"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import threading
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress


class Progress:
    """Safe to use from several threads. Once closed, it stops any thread that still reports to it.

    Args:
        task: What is being done, such as "Fitting".
        total: The number of steps.
        show: Whether to print at all.
        delay: Seconds before anything is printed, so that a quick job stays silent. The progress
            then appears whether or not a step has ended.
    """

    def __init__(self, task: str, total: int, show: bool, delay: float = 0) -> None:
        self.total = total
        self._task = task
        self._done = 0
        self._note = ""
        self._began = time.monotonic()
        self._printed = -float("inf")
        self._closed = False
        self._lock = threading.Lock()
        self._bar: rich.progress.Progress | None = None
        self._visible = show and not delay
        self._timer = threading.Timer(delay, self._appear) if show and delay else None

    def __enter__(self) -> "Progress":
        if self._timer:
            self._timer.daemon = True
            self._timer.start()
        elif self._visible and sys.stderr.isatty():
            self._start_bar()
        return self

    def __exit__(self, *_: object) -> None:
        if self._timer:
            self._timer.cancel()
        with self._lock:
            self._closed = True
            if self._bar is not None:
                self._bar.stop()

    def note(self, text: str) -> None:
        self._note = text
        self.advance(0)

    def advance(self, count: int = 1) -> None:
        with self._lock:
            if self._closed:
                raise InterruptedError
            self._done += count
            if self._visible:
                self._draw(is_last=count > 0 and self._done >= self.total)

    def _appear(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._visible = True
            if sys.stderr.isatty():
                self._start_bar()
            self._draw(is_last=False)

    def _start_bar(self) -> None:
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
        self._id = self._bar.add_task(self._task, total=self.total, completed=self._done, note="")
        self._bar.tasks[0].start_time = self._began  # the time shown includes the delay
        self._bar.start()

    def _draw(self, is_last: bool) -> None:
        if self._bar is not None:
            self._bar.update(self._id, completed=self._done, total=self.total, note=self._note)
        elif is_last or time.monotonic() - self._printed > 5:
            self._printed = time.monotonic()
            note = f", {self._note}" if self._note else ""
            print(f"{self._task}: {self._done:,} of {self.total:,}{note}", file=sys.stderr)
