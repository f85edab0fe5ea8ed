"""`explore`: load, listen, and open the browser."""

import contextlib
import warnings
import webbrowser
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from ..core.model import Model
from ..errors import CoinfectWarning, InputError
from ..language.catalogue import locate
from ..loading import as_study, load_subject
from ..study.study import Study
from ..support.document import Location
from ..support.files import PathLike
from .results import Explorer
from .watching import Watched


def serve(
    load: Callable[[], Study | Model],
    path: Path | None,
    *,
    until: float | None,
    fit: PathLike | None,
    port: int,
    browser: bool,
) -> None:
    """`load` is called again whenever `path`, or a file that it names, is saved."""
    if not find_spec("bokeh"):
        raise InputError("explore needs Bokeh. Install it with: pip install '.[explore]'")
    from .server import Server

    def explorer() -> Explorer:
        study = as_study(load(), until)
        study.need_one_model("Sliders")
        if fit is None:
            return Explorer(study, study.model)
        from ..inference.fit_result import load_fit

        return Explorer(study, study.unsettled_at(load_fit(fit, study).point))

    with (
        contextlib.suppress(KeyboardInterrupt),
        Server(Location("port").count(port, 0, 65535)) as server,
    ):
        server.watched = Watched(explorer, path)
        print(server.address, flush=True)
        if browser:
            webbrowser.open(server.address)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CoinfectWarning)  # the page shows them
            server.serve_forever(0.2)


def explore(
    subject: Study | Model | PathLike,
    *,
    until: float | None = None,
    fit: PathLike | None = None,
    port: int = 0,
    browser: bool = True,
) -> None:
    """Serve a page on 127.0.0.1 with a slider for each parameter, until it is interrupted.

    It prints the page's address. It needs the extra `explore`, and no network.

    Args:
        subject: A model or a study. Given a file or a built-in's name, the page follows the file.
        until: For a model, the last time. By default 365 days, 104 weeks, 60 months or 20 years.
        fit: The folder of the study's fit, at whose estimates the sliders then start.
        port: By default, any that is free.
        browser: Whether to open the page.

    Raises:
        InputError: If the subject cannot be loaded, or the port is in use.
    """
    if isinstance(subject, Study | Model):
        serve(lambda: subject, None, until=until, fit=fit, port=port, browser=browser)
    else:
        path = locate(subject)
        serve(lambda: load_subject(path), path, until=until, fit=fit, port=port, browser=browser)
