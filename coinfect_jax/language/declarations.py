"""The names that a model file declares, each once and in a form that expressions can use."""

import re
import unicodedata
from collections.abc import Mapping

from ..core.parsing import NAME
from ..support.document import Location, Table

SECTIONS = {
    "compartments": "compartment",
    "parameters": "parameter",
    "define": "definition",
    "flows": "flow",
    "stages": "compartment",
}


def section(tables: Table, key: str, file: Location) -> Table:
    """One table of named entries."""
    table = file.at(f"[{key}]", key).table(tables.get(key, {}))
    return {unicodedata.normalize("NFC", k): v for k, v in table.items()}


def check_identifier(key: str, place: Location) -> None:
    if not re.fullmatch(NAME, key):
        raise place.error("a name is letters, digits and underscores, and starts with no digit.")
    if key == "t":
        raise place.error('"t" is the time. Choose another name.')


def claim_names(sections: Mapping[str, Table], file: Location) -> dict[str, Location]:
    """Where each name is declared."""
    places: dict[str, Location] = {}
    for key, kind in SECTIONS.items():
        for entry in sections[key]:
            place = file.entry(kind, key, entry)
            check_identifier(entry, place)
            if entry in places:
                raise place.error(
                    f"the name is used twice: there is also the {places[entry].label}. Rename one."
                )
            if entry in ("time", "run") and key in ("compartments", "flows"):
                raise place.error("results have a column of this name. Choose another.")
            if entry == "N" and key == "flows":
                raise place.error('"N" is the population. Choose another name.')
            places[entry] = place
    return places
