"""The server behind the page. It answers only this machine's browser, and serves no files."""

import errno
import json
import math
import os
from collections.abc import Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import numpy as np
from bokeh.resources import Resources

from ..errors import InputError
from .plots import plots_of
from .sliders import sliders_of
from .watching import Watched

HOST = "127.0.0.1"
_LONGEST_REQUEST = 1_000_000  # bytes
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; "
    "img-src data:; frame-ancestors 'none'"
)


def _plain(value: object) -> object:
    """For JSON, which has no NaN."""
    if isinstance(value, Mapping):
        return {key: _plain(x) for key, x in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Server(ThreadingHTTPServer):
    """Raises `InputError` if the port cannot be had. Port 0 is any that is free."""

    allow_reuse_address = os.name != "nt"  # there it would let two servers share a port

    def __init__(self, port: int) -> None:
        try:
            super().__init__((HOST, port), _Handler)
        except OSError as error:
            why = (
                "is in use"
                if error.errno == errno.EADDRINUSE
                else f"cannot be opened ({error.strerror})"
            )
            raise InputError(
                f"Port {port} {why}. Choose another with --port, or leave that out."
            ) from None
        self.watched: Watched
        self.address = f"http://{HOST}:{self.server_port}/"
        self.hosts = {f"{host}:{self.server_port}" for host in (HOST, "localhost")}
        here, bokeh = Path(__file__).parent, Resources(mode="inline", components=["bokeh"])
        self.fixed = {
            "/": ("text/html", (here / "page.html").read_text("utf-8")),
            "/page.js": ("text/javascript", (here / "page.js").read_text("utf-8")),
            "/bokeh.js": ("text/javascript", bokeh.js_raw[0]),
        }


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True  # or each answer waits 40 ms

    def log_message(self, format: str, *args: object) -> None:
        pass

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:  # the page was closed
            self.close_connection = True

    def _send(self, kind: str, text: str, status: HTTPStatus = HTTPStatus.OK) -> None:
        body = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.send_header("Cache-Control", "no-store")
        if status != HTTPStatus.OK:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def _refuse(self, status: HTTPStatus) -> None:
        self._send("text/plain", status.phrase, status)

    def _is_own(self) -> bool:
        """Another site's page can reach this port, by its address or by a name that points here."""
        hosts, origin = self.server.hosts, self.headers.get("Origin")
        return self.headers.get("Host") in hosts and (
            origin is None or origin in {f"http://{host}" for host in hosts}
        )

    def do_GET(self) -> None:
        if not self._is_own():
            return self._refuse(HTTPStatus.FORBIDDEN)
        url, watched = urlsplit(self.path), self.server.watched
        if url.path in self.server.fixed:
            return self._send(*self.server.fixed[url.path])
        if url.path not in ("/version", "/layout"):
            return self._refuse(HTTPStatus.NOT_FOUND)
        with watched.lock:
            watched.refresh()
            answer: dict[str, object] = {"version": watched.version, "error": watched.error}
            if url.path == "/layout":
                explorer = watched.explorer
                answer |= {
                    "name": explorer.study.name,
                    "warnings": [*explorer.study.warnings, *explorer.model.about.warnings],
                    "sliders": [
                        slider._asdict()
                        for slider in sliders_of(explorer.model, explorer.study.unknowns)
                    ],
                    "compartments": explorer.model.diagram.shown,
                    "descriptions": dict(explorer.model.about.compartment_descriptions),
                    "plots": plots_of(explorer, "log" in parse_qs(url.query)),
                }
        return self._send("application/json", json.dumps(answer))

    def do_POST(self) -> None:
        if not self._is_own() or self.headers.get_content_type() != "application/json":
            return self._refuse(HTTPStatus.FORBIDDEN)
        if self.path != "/results":
            return self._refuse(HTTPStatus.NOT_FOUND)
        try:
            length = int(self.headers.get("Content-Length", ""))
            request = json.loads(self.rfile.read(length if 0 < length <= _LONGEST_REQUEST else 0))
            positions = {key: float(value) for key, value in request["positions"].items()}
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            return self._refuse(HTTPStatus.BAD_REQUEST)
        with (watched := self.server.watched).lock:
            explorer, version = watched.explorer, watched.version
        results = explorer.results(positions, thorough=bool(request.get("thorough")))
        answer = vars(results) | {"version": version}
        return self._send("application/json", json.dumps(_plain(answer)))
