"""The algebra, as a process of its own so that it can be stopped.

It reads one pickled `Job`, and writes a pickled `Answer` for each part as soon as it has it.
"""

import contextlib
import functools
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator

from .endemic import endemic
from .forms import Answer, Form, Job
from .normal_form import normal_form
from .reproduction import Threshold, invasion
from .vector_field import NoClosedFormError, Notation, VectorField


def _tasks(job: Job, notation: Notation) -> Iterator[tuple[str, str, Callable[[], Form]]]:
    """The quick ones first."""

    @functools.cache
    def threshold(disease: str) -> Threshold:
        """Of a disease's sub-model, or with "", of the whole model."""
        if not disease:
            return Threshold(VectorField(job.diagram, notation))
        if job.submodels[disease] == job.diagram:
            return threshold("")
        return Threshold(VectorField(job.submodels[disease], notation))

    yield "", "state", lambda: threshold("").free_state()
    yield "", "matrices", lambda: threshold("").next_generation()
    yield "", "r0", lambda: threshold("").r0()
    parts: dict[str, Callable[[str], Form]] = {
        "r0": lambda d: threshold(d).r0(),
        "elasticities": lambda d: threshold(d).elasticities(),
        "normal_form": lambda d: normal_form(threshold(d)),
        "endemic": lambda d: endemic(threshold(d).field),
    }
    if len(job.submodels) > 1:
        parts["invasion"] = lambda d: invasion(VectorField(job.diagram, notation, ["N"]), d)
    for part, work in parts.items():
        for disease in job.submodels:
            yield disease, part, functools.partial(work, disease)


@contextlib.contextmanager
def _within(seconds: float) -> Iterator[None]:
    """So that one hard part leaves time for the others. Windows has no such timer."""

    def stop(*_: object) -> None:
        raise TimeoutError

    if not hasattr(signal, "setitimer"):
        yield
        return
    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def main() -> None:
    job: Job = pickle.load(sys.stdin.buffer)
    notation = Notation(job.values, job.parameters)
    tasks = list(_tasks(job, notation))
    end = time.monotonic() + job.seconds
    for done, (disease, part, work) in enumerate(tasks):
        form: Form | str
        seconds = job.seconds  # for a part of the whole model, which matters most
        if disease:  # most parts are quick, so one may take more than an even share
            even_share = (end - time.monotonic()) / (len(tasks) - done)
            seconds = max(job.seconds / 3, even_share)
        try:
            with _within(seconds):
                form = work()
        except NoClosedFormError as reason:
            form = str(reason)
        except TimeoutError:
            form = f"the algebra used its share of the time limit of {job.seconds:g} s"
        except Exception:  # SymPy has many ways of giving up
            form = "none was found"
        short = {notation.key(k): notation.write(x) for x, k in notation.short.items()}
        sys.stdout.buffer.write(pickle.dumps(Answer(disease, part, form, short)))
        sys.stdout.flush()


if __name__ == "__main__":
    main()
