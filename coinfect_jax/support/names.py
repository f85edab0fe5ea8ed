"""Names of files and folders that Linux, macOS and Windows all accept, and all tell apart."""

import re
import unicodedata
from collections.abc import Iterable

_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]')  # by Windows
_DEVICE = re.compile(r"(con|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³]) *(\..*)?", re.IGNORECASE)
# In characters. At 4 bytes each they fit in 255, and Windows allows a whole path only 260.
_LONGEST = 60


def portable(name: str) -> str:
    """`name` itself, wherever every system allows it."""
    name = _FORBIDDEN.sub("_", unicodedata.normalize("NFC", name))[:_LONGEST]
    if name.startswith(".") or _DEVICE.fullmatch(name):  # hidden, or one of Windows's devices
        name = "_" + name
    if name.endswith((".", " ")):  # Windows would drop these
        name += "_"
    return name


def portable_names(names: Iterable[str]) -> dict[str, str]:
    """For each, a name that differs from the others by more than case. Earlier ones have first choice."""
    chosen: dict[str, str] = {}
    taken: set[str] = set()
    # Those that need no change go first, so that no changed name takes the place of one.
    for name in sorted(names, key=lambda name: portable(name) != name):
        candidate = portable(name)
        while candidate.casefold() in taken:
            candidate += "_"
        taken.add(candidate.casefold())
        chosen[name] = candidate
    return chosen
