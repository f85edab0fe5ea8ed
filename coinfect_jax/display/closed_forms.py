"""Closed forms as lines of formulas under headings, for LaTeX and for the report."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..algebra.symbolic.forms import ClosedForms, DiseaseForms, Endemic, NormalForm
from ..core.expression import Expr, name, number, product, total
from ..core.model import Model
from .notation import Latex

Line = tuple[str, list[str]]  # a left side, and the terms on the right
_LONGEST = 18  # symbols in a bracket


class Passage(NamedTuple):
    text: str  # a name between backticks is a symbol
    lines: list[Line]


def free_letter(model: Model, choices: Sequence[str]) -> str:
    """The first that the model does not use, by itself or with a subscript."""
    names = (*model.parameters, *model.compartments, *model.diagram.defined)
    taken = {re.sub(r"_.*|\d+$", "", key) for key in names}
    return next((letter for letter in choices if letter not in taken), choices[0] * 2)


class Formulary:
    """Writes a model's closed forms in one style. Each abbreviation is explained where it first appears."""

    def __init__(self, model: Model, forms: ClosedForms, kind: type[Latex]) -> None:
        self.model, self.forms, self._kind, self.plain = model, forms, kind, kind()
        self._letter = free_letter(model, "kghqmz")
        self._explained: dict[str, str] = {}

    def style(self, stars: str = "*", more: dict[str, str] | None = None) -> Latex:
        """One star marks the disease-free state, and two an endemic one. `more` adds symbols."""
        plain, diagram = self.plain, self.model.diagram
        starred = list(diagram.compartments)
        if stars == "**":
            starred += ["N", *diagram.totals]
        symbols = {c: plain.script(plain.name(c), plain.sign(stars), above=True) for c in starred}
        return self._kind(symbols | self._explained | (more or {}))

    def number(self, label: str) -> str:
        """A reproduction number's symbol."""
        return self.plain.script(self.plain.reproduction(), self.plain.word(label), above=False)

    def lines(
        self,
        formulas: Iterable[tuple[str, Expr]],
        stars: str = "*",
        more: dict[str, str] | None = None,
    ) -> list[Line]:
        """With a line for each abbreviation that is new."""
        formulas = list(formulas)
        fresh = self.abbreviate(tree for _, tree in formulas)
        parts: dict[Expr, str] = {}
        formulas = [(left, self._in_parts(tree, parts, True)) for left, tree in (*formulas, *fresh)]
        formulas += [(self._explained[key], tree) for tree, key in parts.items()]
        style = self.style(stars, more)
        return [(left, style.terms(tree)) for left, tree in formulas]

    def _new_symbol(self, key: str) -> str:
        self._explained[key] = self.plain.name(f"{self._letter}{len(self._explained) + 1}")
        return self._explained[key]

    def _in_parts(self, tree: Expr, parts: dict[Expr, str], is_whole: bool = False) -> Expr:
        """With a symbol for each inner sum that is too long for a line."""
        tree = tree._replace(args=tuple(self._in_parts(arg, parts) for arg in tree.args))
        if is_whole or tree.op != "+" or sum(not node.args for node in tree.walk()) <= _LONGEST:
            return tree
        if tree not in parts:
            parts[tree] = f"#part{len(self._explained)}"
            self._new_symbol(parts[tree])
        return name(parts[tree])

    def abbreviate(self, trees: Iterable[Expr]) -> list[tuple[str, Expr]]:
        """Gives the next symbols to the abbreviations in these that have none, and returns those."""
        used, fresh = {key for tree in trees for key in tree.names()}, []
        for key, tree in self.forms.abbreviations.items():
            if key in used and key not in self._explained:
                fresh.append((self._new_symbol(key), tree))
        return fresh

    def largest(self, left: str, formulas: list[Expr], stars: str = "*") -> list[Line]:
        tree = formulas[0]
        if len(formulas) > 1:
            tree = Expr("max", tuple(formulas))
        return self.lines([(left, tree)], stars)

    def r0(self) -> list[Line]:
        symbols = list(map(self.number, self.forms.root_names))
        lines = self.lines(zip(symbols, self.forms.roots, strict=True))
        if len(symbols) == 1:
            return lines
        named = self._kind({f"#{i}": symbol for i, symbol in enumerate(symbols)})
        largest = Expr("max", tuple(map(name, named.symbols)))
        return [(self.number("0"), [named.formula(largest)]), *lines]

    def disease(self, disease: str, own: DiseaseForms) -> Iterator[Passage]:
        is_alone = len(self.model.diseases) == 1
        symbol = self.number("0" if is_alone else disease)
        if own.r0 and not is_alone:
            yield Passage("Its basic reproduction number:", self.largest(symbol, own.r0.formulas))
        if own.elasticities and own.elasticities.by_parameter:
            plain = self.plain
            head = plain.script(plain.word("Upsilon"), symbol, above=True)
            yield Passage(
                "Its elasticities, or normalised sensitivity indices. Those of other parameters are 0.",
                self.lines(
                    (plain.script(head, plain.name(key), above=False), tree)
                    for key, tree in own.elasticities.by_parameter.items()
                ),
            )
        if own.endemic:
            yield from self._endemic(own.endemic)
        if own.normal_form:
            yield from self._normal_form(own.normal_form)
        if own.invasion:
            invading = self.plain.script(symbol, self.plain.word("inv"), above=True)
            yield Passage(
                "Its invasion number in the whole model, where two stars mark the equilibrium of the "
                "other diseases:",
                self.largest(invading, own.invasion.formulas, "**"),
            )

    def _force_symbols(self, form: Endemic) -> dict[str, str]:
        """A force that the model does not name is "#force", and gets a letter that is free."""
        plain = self.plain
        letter = free_letter(self.model, ("lambda", "xi", "zeta", "F"))
        unnamed = [key for key in form.forces if key.startswith("#")]
        symbols = {}
        for key in form.forces:
            if len(unnamed) > 1:
                written = key.replace("#force", letter)
            else:
                written = re.sub("#.*", letter, key)  # a lone force needs no subscript
            symbols[key] = plain.script(plain.name(written), plain.sign("**"), above=True)
        return symbols

    def _endemic(self, form: Endemic) -> Iterator[Passage]:
        forces = self._force_symbols(form)
        style = self.style("**", forces)
        text = "At an endemic equilibrium, marked by two stars, the force of infection is:"
        if form.switched_off:
            names = ", ".join(f"`{key}`" for key in form.switched_off)
            verb = "are" if len(form.switched_off) > 1 else "is"
            text = f"As in the model, {names} {verb} 0 here. {text}"
        definitions = [(forces[key], tree) for key, tree in form.forces.items()]
        yield Passage(text, self.lines(definitions, "**", forces))
        state = [(style.name(key), tree) for key, tree in form.state.items()]
        yield Passage("In terms of that:", self.lines(state, "**", forces))
        yield self._condition_on_force(form, forces)

    def _condition_on_force(self, form: Endemic, forces: dict[str, str]) -> Passage:
        """The polynomial that the first force solves, and its coefficients."""
        force = next(iter(forces))
        degree = len(form.polynomial) - 1
        letter = free_letter(self.model, "cABPq")
        coefficients = [name(f"{letter}{power}") for power in range(degree, -1, -1)]
        if degree > 1:
            powers = [Expr("**", (name(force), number(p))) for p in range(degree, 1, -1)]
            powers.append(name(force))
            terms = [product(c, x) for c, x in zip(coefficients[:-1], powers, strict=True)]
            text = "There is one for each positive root of a polynomial:"
            formulas = [(self.plain.digits("0"), total([*terms, coefficients[-1]]))]
        else:
            root = Expr("neg", (Expr("/", tuple(reversed(coefficients))),))  # -c0 / c1
            text = "There is one if this is positive, and otherwise none:"
            formulas = [(forces[force], root)]
        for coefficient, tree in zip(coefficients, form.polynomial, strict=True):
            formulas.append((self.plain.formula(coefficient), tree))
        return Passage(text, self.lines(formulas, "**", forces))

    def _normal_form(self, form: NormalForm) -> Iterator[Passage]:
        plain = self.plain
        symbols, entries = {}, []
        for prefix, letters, vector in (("#w", "wxz", form.right), ("#v", "vyu", form.left)):
            letter = plain.word(free_letter(self.model, letters))
            for compartment, tree in vector.items():
                symbol = plain.script(letter, plain.name(compartment), above=False)
                symbols[f"{prefix}.{compartment}"] = symbol
                entries.append((symbol, tree))
        yield Passage(
            "Its reproduction number is 1 where:",
            self.lines([(plain.name(form.parameter), form.critical)]),
        )
        yield Passage(
            "There the Jacobian has these right and left null vectors:",
            self.lines(entries, more=symbols),
        )
        if free_letter(self.model, "ac") == "a" and free_letter(self.model, "bc") == "b":
            a, b = plain.name("a"), plain.name("b")
        else:  # the model has an a or a b of its own
            a, b = plain.name("a_CS"), plain.name("b_CS")
        yield Passage(
            "The coefficients of Castillo-Chavez and Song (2004) follow. The bifurcation is backward "
            "if both are positive.",
            self.lines([(a, form.a), (b, form.b)], more=symbols),
        )
