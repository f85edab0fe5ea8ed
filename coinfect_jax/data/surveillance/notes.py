"""Notes beside a time, as in `2020 (provisional)`, `2021 [a]` or `2022¹`."""

import functools
import re
from collections.abc import Sequence

from ..tables.cells import Cell, key
from .dates import whole_number
from .labels import is_label
from .spellings import MONTHS

_NOTE = re.compile(
    r"""
    (?P<time>.+?) \s*
    (?P<note>
        \( [^()]* \) [*†‡]*
      | \[ [^\[\]]* \] [*†‡]*
      | [*†‡§¹²³⁰⁴-⁹ᵃ-ᶻ⁽⁾]+
      | (?<=[0-9]{4}) [per]          # statistical offices' provisional, estimated and revised
      | (?<=\s) (?:provisional|preliminary|revised|ytd)
    )
    """,
    re.VERBOSE | re.IGNORECASE,
)
_LONGEST_CELL = 200  # characters. Anything longer is a footnote
_SUMMARY = re.compile(r"total|\b(sum|mean|average|median)\b")
_PART = re.compile(
    r"partial|incomplete|\b(part|ytd|to|until|through|from|since|so far|as of|as at|half|only)\b"
    r"|\b([qh][1-4]|days|weeks?|months?|quarters?)\b"
)


@functools.lru_cache(maxsize=100_000)
def without_note(cell: Cell) -> Cell:
    """The time alone, if the cell is a time and a note; otherwise the cell as it is."""
    if not isinstance(cell, str) or len(cell) > _LONGEST_CELL:
        return cell
    # The cell is matched as typed, since `key` would turn a raised letter into a plain one.
    match = _NOTE.fullmatch(cell.strip())
    if not match or _SUMMARY.search(key(match["note"])):
        return cell
    if is_label(match["time"]) or whole_number(match["time"]) is not None:
        return match["time"]
    return cell


def says_part_of_period(cell: Cell) -> bool:
    """Whether a time's note limits it, as in `2024 (Jan-Jun)`."""
    note = key(cell).removeprefix(key(without_note(cell)))
    names_month = any(word in MONTHS for word in re.findall(r"[^\W0-9_]+", note))
    return names_month or bool(_PART.search(note))


def headings_without_notes(header: Sequence[Cell]) -> list[Cell]:
    """A heading keeps its note if that tells two columns apart, as in `2020` and `2020 (%)`."""
    plain_keys = [key(without_note(cell)) for cell in header]
    headings = []
    for cell, plain in zip(header, plain_keys, strict=True):
        if plain_keys.count(plain) == 1:
            headings.append(without_note(cell))
        else:
            headings.append(cell)
    return headings
