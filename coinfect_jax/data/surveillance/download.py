"""Fetching a study's data file once."""

from pathlib import Path

from ...errors import InputError, quote
from ...support import limits
from ...support.files import staged
from ..tables.grid import looks_like_page

_SECONDS = 60


def download(url: str, path: Path) -> None:
    """Save `url` as `path`, whole or not at all."""
    import requests

    def fail(problem: object) -> InputError:
        return InputError(
            f"Could not download {quote(url, 300)}: {problem}. Download the file by hand and "
            f"save it as {path}."
        )

    if not url.lower().startswith(("http://", "https://")):
        raise fail("the address must start with https:// or http://")
    with staged(path.parent) as scratch:
        partial = scratch / path.name
        try:
            with (
                requests.get(url, stream=True, timeout=_SECONDS) as reply,
                partial.open("wb") as file,
            ):
                if not reply.ok:
                    raise fail(f"the server answered {reply.status_code} {reply.reason}")
                for chunk in reply.iter_content(1 << 20):
                    if not file.tell() and looks_like_page(chunk[:200].decode("latin-1")):
                        raise fail("the server sent a web page, not a table")
                    file.write(chunk)
                    if file.tell() > limits.TABLE_BYTES:
                        raise fail(f"it is past the limit of {limits.TABLE_BYTES // 10**6:,} MB")
        except requests.RequestException as error:
            raise fail(f"the connection failed or was cut short ({type(error).__name__})") from None
        if not partial.stat().st_size:
            raise fail("the server sent nothing")
