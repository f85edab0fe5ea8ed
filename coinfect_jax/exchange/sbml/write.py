"""A model as SBML level 3. Groups are written out, and schedules become piecewise rules."""

import json
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING
from xml.sax.saxutils import quoteattr

import numpy as np

from ...core import features
from ...core.expression import Expr, name, number, product, total
from ...core.model import Model
from ...core.movements import Movement
from ...core.operators import OPERATORS, constant, unfolded
from ...core.schedule import Schedule
from ...core.scope import contact_matrix
from ...errors import NotApplicableError, quote
from ...language.write import Tables, arrows_by_flow, initial_values, schedule_table
from .document import NOTE
from .mathml import SIGNS, TIME, call, load_libsbml, minus
from .write_events import changed_parameters, usual_values, written_events

if TYPE_CHECKING:
    import libsbml

_TAGS = {
    "+": "plus",
    "neg": "minus",
    "*": "times",
    "/": "divide",
    "**": "power",
    **{entry.name: entry.sbml for entry in OPERATORS.values() if entry.sbml},
    **{sign: tag for tag, sign in SIGNS.items()},
}
_SBML = "http://www.sbml.org/sbml/level3/version2/core"


class _Writer:
    """Everything is dimensionless, since a model file gives no units that a check could test."""

    def __init__(self, model: Model) -> None:
        self.source, self.diagram = model, model.diagram
        self.libsbml = load_libsbml()
        self.document = self.libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        self.groups = range(len(model.groups) or 1)
        self.ids: dict[tuple[str, int], str] = {}
        self.taken: set[str] = set()
        self.rules = changed_parameters(self.diagram)
        self.values = {
            f"{k}.usual" if k in self.rules else k: v for k, v in model.parameters.items()
        }
        self.shared = {
            key
            for key, value in self.values.items()
            if not isinstance(value, Schedule) and not np.ndim(value)
        } | self.diagram.unsplit

    def groups_of(self, key: str) -> range:
        return range(1) if key in self.diagram.unsplit else self.groups

    def id(self, key: str, group: int = 0) -> str:
        plain = key in self.shared or key.startswith("#") or not self.source.groups
        slot = (key, 0 if plain else group)
        if slot not in self.ids:
            text = key.lstrip("#") if plain else f"{key}_{self.source.groups[group]}"
            text = re.sub(
                r"[^A-Za-z0-9_]", lambda m: "_" if m[0].isascii() else f"u{ord(m[0]):x}", text
            )
            while text in self.taken or not re.match("[A-Za-z_]", text):
                text = f"_{text}"
            self.taken.add(self.ids.setdefault(slot, text))
        return self.ids[slot]

    def xml(self, tree: Expr, group: int) -> str:
        tree = unfolded(tree)
        op, args = tree.op, tree.args
        if op == "number":
            mantissa, _, exponent = repr(float(tree.value)).partition("e")
            body = (
                f' type="e-notation">{mantissa}<sep/>{int(exponent)}'
                if exponent
                else f">{mantissa}"
            )
            return f'<cn sbml:units="dimensionless"{body}</cn>'
        if tree == TIME:
            return '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'
        if op == "name":
            return f"<ci>{self.id(tree.value, group)}</ci>"
        if op == "list":
            return self.xml(args[group], group)
        if op == "pick":
            return self.xml(args[0], self.source.groups.index(tree.value))
        if op in ("mix", "sum"):
            contacts = contact_matrix(self.source.values)
            if contacts is None:
                contacts = np.eye(len(self.groups))
            weights = np.asarray(contacts)[group] if op == "mix" else np.ones(len(self.groups))
            terms = [
                f"<apply><times/>{self.xml(number(w), g)}{self.xml(args[0], g)}</apply>"
                for g, w in enumerate(weights)
                if w
            ]
            if len(weights) == 1 and weights[0] == 1:
                return self.xml(args[0], 0)
            return f"<apply><plus/>{self.xml(number(0), 0)}{''.join(terms)}</apply>"
        if op == "if_positive":
            is_positive = call("gt", args[0], number(0))
            return self.xml(call("piecewise", args[1], is_positive, args[2]), group)
        parts = [self.xml(arg, group) for arg in args]
        if op == "piecewise":
            pieces = "".join(
                f"<piece>{value}{test}</piece>"
                for value, test in zip(parts[0::2], parts[1::2], strict=False)
            )
            return f"<piecewise>{pieces}<otherwise>{parts[-1]}</otherwise></piecewise>"
        if op in OPERATORS and op not in _TAGS:
            raise self.source.about.place.error(
                f"SBML has no function {quote(op)}. Write the rate without it.", NotApplicableError
            )
        return f"<apply><{_TAGS.get(op, op)}/>{''.join(parts)}</apply>"

    def set_math(self, element: "libsbml.SBase", tree: Expr, group: int) -> None:
        text = f'<math xmlns="http://www.w3.org/1998/Math/MathML" xmlns:sbml="{_SBML}">{self.xml(tree, group)}</math>'
        element.setMath(
            self.libsbml.readMathMLFromStringWithNamespaces(text, self.document.getNamespaces())
        )

    def parameter(self, key: str, group: int, value: float | Expr) -> None:
        element = self.model.createParameter()
        element.setId(self.id(key, group))
        element.setUnits("dimensionless")
        element.setConstant(not isinstance(value, Expr))
        if isinstance(value, Expr):
            rule = self.model.createAssignmentRule()
            rule.setVariable(element.getId())
            self.set_math(rule, value, group)
        else:
            element.setValue(value)

    def reaction(self, key: str, group: int, ends: list[str | None], rate: Expr) -> str:
        element = self.model.createReaction()
        element.setId(self.id(key, group))
        element.setReversible(False)
        for species, create in (ends[0], element.createReactant), (ends[1], element.createProduct):
            if species:
                reference = create()
                reference.setSpecies(species)
                reference.setStoichiometry(1)
                reference.setConstant(True)
        self.set_math(element.createKineticLaw(), rate, group)
        for used in dict.fromkeys(re.findall(r"<ci>(\w+)</ci>", self.xml(rate, group))):
            if self.model.getSpecies(used) is not None and used not in ends:
                element.createModifier().setSpecies(used)
        return element.getId()

    def write(self) -> str:
        source, model = self.source, self.model
        for key in (*source.compartments, *source.parameters, *self.diagram.defined):
            self.id(key)  # the user's own names choose first
        model.setId(self.id(f"#{source.name}_model"))
        model.setName(source.name)
        for kind in ("Time", "Substance", "Extent", "Volume"):
            getattr(model, f"set{kind}Units")("dimensionless")
        home = model.createCompartment()
        home.setId(self.id("#everyone"))
        home.setSize(1)
        home.setConstant(True)
        home.setSpatialDimensions(3)
        home.setUnits("dimensionless")
        start = np.asarray(source.start()).reshape(len(source.compartments), -1)
        usual = usual_values(self.diagram)  # an event that is under way changes no initial value
        for (key, tree), row in zip(initial_values(source).items(), start, strict=True):
            for group in self.groups_of(key):
                self._species(key, group, tree.substitute(usual), row[group], home.getId())
        for group in self.groups:
            for key, value in self.values.items():
                if isinstance(value, Schedule):
                    self.parameter(key, group, _piecewise(value, group))
                elif not (group and key in self.shared):
                    self.parameter(key, group, float(np.ravel(value)[group]))
            for key, tree in (*self.diagram.definitions, *self.rules.items()):
                if group in self.groups_of(key):
                    self.parameter(key, group, tree)
        named = self._reactions()
        self._events()
        diseases = {
            disease: [self.id(c, g) for c in members for g in self.groups_of(c)]
            for disease, members in self.diagram.diseases
        }
        tables = {"time_unit": source.time_unit, "new_infections": named, "diseases": diseases}
        tables |= self._totals("stages", self.diagram.stages)
        tables |= self._totals("populations", [each[:2] for each in self.diagram.populations])
        model.setNotes(
            f'<p xmlns="http://www.w3.org/1999/xhtml">The unit of time is one {source.time_unit}.</p>'
        )
        model.setAnnotation(
            f'<{NOTE} xmlns="urn:coinfect-jax:1" tables={quoteattr(json.dumps(tables))}/>'
        )
        return self.libsbml.writeSBMLToString(self.document)

    def _totals(self, key: str, totals: Sequence[tuple[str, tuple[str, ...]]]) -> Tables:
        """For the annotation: the id of each total, with those of its species."""
        table = {
            self.id(total, g): [self.id(c, g) for c in members]
            for total, members in totals
            for g in self.groups_of(total)
        }
        return {key: table} if table else {}

    def _events(self) -> None:
        events, variables = written_events(self.source)
        for key, start in variables.items():
            self.parameter(key, 0, 0.0)
            self.model.getParameter(self.id(key)).setConstant(False)
            assignment = self.model.createInitialAssignment()
            assignment.setSymbol(self.id(key))
            self.set_math(assignment, start, 0)
        # Persistent triggers come from SBML that had no priorities, and are not read back with any.
        has_order = len(events) > 1 and not any(written.persistent for written in events)
        for position, written in enumerate(events):
            event = self.model.createEvent()
            event.setId(self.id(written.name))
            event.setUseValuesFromTriggerTime(written.values_from_trigger)
            if has_order:
                self.set_math(event.createPriority(), number(len(events) - position), 0)
            trigger = event.createTrigger()
            trigger.setInitialValue(not written.at_start)
            trigger.setPersistent(written.persistent)
            self.set_math(trigger, written.trigger, 0)
            for key, tree in written.assignments.items():
                for variable, group in {self.id(key, g): g for g in reversed(self.groups)}.items():
                    assignment = event.createEventAssignment()
                    assignment.setVariable(variable)
                    self.set_math(assignment, tree, group)

    def _species(self, key: str, group: int, tree: Expr, value: float, home: str) -> None:
        species = self.model.createSpecies()
        species.setId(self.id(key, group))
        species.setCompartment(home)
        species.setInitialAmount(float(value))
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        species.setConstant(False)
        if tree.names():
            assignment = self.model.createInitialAssignment()
            assignment.setSymbol(species.getId())
            self.set_math(assignment, tree, group)

    def _reactions(self) -> list[str]:
        """Returns those that the model names as new infections."""
        named = []
        for flow, arrows in arrows_by_flow(self.diagram).items():
            for group in () if arrows[0].is_instant else self.groups_of(flow):
                for i, arrow in enumerate(arrows, 1):
                    ends = [end and self.id(end, group) for end in (arrow.source, arrow.target)]
                    rate = product(arrow.rate, name(arrow.source)) if arrow.source else arrow.rate
                    key = flow if len(arrows) == 1 else f"{flow} {i}"
                    made = self.reaction(key, group, ends, rate)
                    if flow in (self.diagram.new_infections or ()):
                        named.append(made)
        for movement, source_group, target_group, factor in self.source.routes():
            ends = [self.id(movement.source, source_group), self.id(movement.target, target_group)]
            rate = product(number(factor), movement.amount)
            self.reaction(self._movement_key(movement), source_group, ends, rate)
        return named

    def _movement_key(self, movement: Movement) -> str:
        """Its flow and source, with a number if those do not tell it from the others."""
        key = f"{movement.flow} {movement.source}"
        alike = [
            other
            for other in self.diagram.movements
            if other.flow == movement.flow and other.source == movement.source
        ]
        if len(alike) == 1:
            return key
        return f"{key} {alike.index(movement) + 1}"


def _piecewise(schedule: Schedule, group: int) -> Expr:
    table = schedule_table(schedule)

    def trees(key: str) -> list[Expr]:
        own = [entry[group] if isinstance(entry, list) else entry for entry in table[key]]
        return [entry if isinstance(entry, Expr) else number(entry) for entry in own]

    times, values = trees("times"), trees("values")
    now = TIME
    if schedule.period:
        period = number(schedule.period)
        now = minus(TIME, product(period, call("floor", call("/", minus(TIME, times[0]), period))))
        if times[-1] != number((constant(times[0]) or 0.0) + schedule.period):
            times, values = [*times, total([times[0], period])], [*values, values[0]]
    pieces = [values[0], call("lt", now, times[0])]
    for i in range(1, len(times)):
        slope = call("/", minus(values[i], values[i - 1]), minus(times[i], times[i - 1]))
        line = total([values[i - 1], product(slope, minus(now, times[i - 1]))])
        value = line if schedule.shape == "linear" else values[i - 1]
        pieces += [value, call("lt", now, times[i])]
    return call("piecewise", *pieces, values[-1])


def to_sbml(model: Model) -> str:
    """Export a model as SBML level 3, version 2.

    Groups are written out as separate species, and schedules become piecewise rules. An annotation
    keeps the diseases, so the basic reproduction number (R0) works when the file is loaded again.

    Args:
        model: The model, with the parameter values to write.

    Returns:
        The text of the file.

    Raises:
        NotApplicableError: A rate is a Python function.
        InputError: libSBML, from the extra `exchange`, is not installed.

    Examples:
        >>> from pathlib import Path
        >>> model = cj.load("tb")
        >>> _ = Path("tb.xml").write_text(cj.to_sbml(model), encoding="utf-8")
        >>> cj.load("tb.xml").compartments == model.compartments
        True
    """
    features.check(model, features.SBML)
    return _Writer(model).write()
