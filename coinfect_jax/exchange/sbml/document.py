"""Opening an SBML file: what is refused, and what it says beside its mathematics."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.about import DAYS
from ...errors import quote
from ...support import limits
from ...support.document import Location, Table
from ...support.files import decode, read_bytes
from .mathml import load_libsbml, refusal

if TYPE_CHECKING:
    import libsbml

NOTE = "coinfect"  # the annotation in which an exported model keeps its diseases and time unit


def open_document(path: Path) -> "libsbml.SBMLDocument":
    parse = load_libsbml().readSBMLFromString
    text = decode(read_bytes(path, limits.SBML_BYTES), path).lstrip()
    file = Location(str(path))
    if "<!ENTITY" in text:
        raise refusal(file, "an XML entity")
    if text.startswith("<?xml"):  # the encoding that it states has been undone already
        text = text.split("?>", 1)[-1]
    document = parse('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            raise file.error(
                f"line {error.getLine()}: this is not valid SBML "
                f"({' '.join(error.getMessage().split())[:300]}). Correct it."
            )
    model = document.getModel()
    if model is None or document.getLevel() < 2:
        raise file.error("expected an SBML model of level 2 or 3. Convert it.")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        package = plugin.getPackageName()
        if package in ("fbc", "comp", "qual", "multi", "spatial", "arrays", "distrib"):
            raise refusal(file, f"the package {quote(package)}")
    if model.getNumConstraints():
        raise refusal(file, "a constraint")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise refusal(file, "an algebraic rule")
    return document


def time_unit(model: "libsbml.Model") -> str | None:
    definition = model.getUnitDefinition(model.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1:
        return None
    second = definition.getUnit(0)
    days = second.getMultiplier() * 10.0 ** second.getScale() / 86400
    for unit, length in DAYS.items():
        if abs(days / length - 1) < 0.03:  # so that a month may have 30 days or 31
            return unit
    return None


def own_note(model: "libsbml.Model") -> Table:
    note = model.getAnnotation()
    if not note or not note.hasChild(NOTE):
        return {}
    try:
        stored = json.loads(note.getChild(NOTE).getAttrValue("tables"))
        keys = ("time_unit", "diseases", "new_infections", "stages", "populations")
        return {key: stored[key] for key in keys if stored.get(key)}
    except (ValueError, AttributeError):
        return {}
