"""Reading SBML's mathematics into expression trees.

A rate has no truth values, so comparisons and logic become arithmetic on 1 and 0. Only an event's
trigger keeps its comparisons. Calls of the file's own functions are replaced by their bodies.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING

from ...core.expression import Expr, name, number, product, total
from ...core.operators import OPERATORS, constant
from ...errors import InputError, UnknownNameError, need_extra, quote, unknown
from ...support.document import Location

if TYPE_CHECKING:
    import libsbml

TIME = name("t")
# NaN, as sqrt(-1). `constant` would raise at that, so the 1 is inside an `if_positive`, which it
# leaves for the run.
UNDEFINED = Expr("sqrt", (Expr("neg", (Expr("if_positive", (number(1),) * 3),)),))
_ONE = number(1)
_CONSTANTS = {
    "time": TIME,
    "pi": number(math.pi),
    "e": number(math.e),
    "true": _ONE,
    "false": number(0),
}
_MOST_NODES = 200_000  # in a whole file. Functions that call each other can grow without bound


def call(op: str, *args: Expr) -> Expr:
    return Expr(op, args)


def minus(a: Expr, b: Expr) -> Expr:
    return total([a, call("neg", b)])


def _hyperbolic(x: Expr, sign: Callable[[Expr, Expr], Expr]) -> Expr:
    return call("/", sign(call("exp", x), call("exp", call("neg", x))), number(2))


# Functions that the model file's language lacks or spells otherwise, in terms of those that it has.
DERIVED: dict[str, Callable[..., Expr]] = {
    "ln": lambda x: call("log", x),
    "log10": lambda x: call("/", call("log", x), number(math.log(10))),
    "log2": lambda x: call("/", call("log", x), number(math.log(2))),
    "ceiling": lambda x: call("neg", call("floor", call("neg", x))),
    "tan": lambda x: call("/", call("sin", x), call("cos", x)),
    "sinh": lambda x: _hyperbolic(x, minus),
    "cosh": lambda x: _hyperbolic(x, lambda a, b: total([a, b])),
}
# Our functions of one argument, by MathML's names. Its `root` may have a second, the degree.
_OURS = {
    entry.sbml: entry.name
    for entry in OPERATORS.values()
    if entry.sbml and entry.sbml != "root" and entry.arguments == 1
}
SIGNS = {"gt": ">", "lt": "<", "geq": ">=", "leq": "<="}
_COMPARISONS = ("gt", "lt", "geq", "leq", "eq", "neq")
_LOGIC = ("and", "or", "xor", "not", "implies")
# The fewest and the most arguments. Other operators take any number.
_ARGUMENTS: dict[str, tuple[int, float]] = {
    **dict.fromkeys((*_OURS, *DERIVED, "not"), (1, 1)),
    **dict.fromkeys(("minus", "root", "log"), (1, 2)),
    **dict.fromkeys(("divide", "power", "neq", "implies"), (2, 2)),
    **dict.fromkeys(("min", "max"), (1, math.inf)),
}


def load_libsbml() -> ModuleType:
    return need_extra("libsbml", "exchange", "SBML")


def refusal(place: Location, what: str) -> InputError:
    return place.error(
        f"{what} is not supported, and leaving it out would change the results. Rewrite the file without it."
    )


class Reader:
    """Reads the formulas of one SBML file. `names` has the model's name for each SBML id."""

    def __init__(self, model: "libsbml.Model", names: Mapping[str, str]) -> None:
        self._model, self._names = model, names
        self._count = 0
        constants = vars(load_libsbml()).items()
        # From libsbml's code for a type of node to its name, such as "relational_gt".
        self._kinds = {
            code: key[4:].lower() for key, code in sorted(constants) if key.startswith("AST_")
        }

    def read(
        self, node: "libsbml.ASTNode", place: Location, local: Mapping[str, Expr] | None = None
    ) -> Expr:
        """A formula. `local` has the names that hide the model's, such as a function's arguments."""
        self._count += 1
        if node is None:
            raise place.error("it has no mathematics. Add that, or remove it.")
        if self._count > _MOST_NODES:
            raise place.error(f"the mathematics is past the limit of {_MOST_NODES:,} terms.")
        kind = self._kinds[node.getType()]
        if node.isNumber() or kind == "name_avogadro":
            return number(node.getValue())
        if kind == "name":
            return (local or {}).get(node.getName()) or self._name(node.getName(), place)
        args = [self.read(node.getChild(i), place, local) for i in range(node.getNumChildren())]
        if kind == "function":
            function = self._model.getFunctionDefinition(node.getName())
            if function is None or function.getNumArguments() != len(args):
                raise place.error(
                    f"there is no function {quote(node.getName())} of {len(args)} arguments. Define it."
                )
            bound = {function.getArgument(i).getName(): x for i, x in enumerate(args)}
            return self.read(function.getBody(), place, bound)
        word = kind.split("_", 1)[-1]
        fewest, most = _ARGUMENTS.get(word, (0, math.inf))
        if not fewest <= len(args) <= most:
            raise place.error(f"{quote(word)} has the wrong number of arguments. Correct it.")
        for i, arg in enumerate(args):
            if word in _LOGIC or (word == "piecewise" and i % 2):
                args[i] = self._truth(node.getChild(i), arg)
        try:
            return _apply(word, args)
        except KeyError:
            raise refusal(place, f"the function {quote(word)}") from None

    def condition(self, node: "libsbml.ASTNode", place: Location) -> Expr:
        """An event's trigger. `T < t` is turned round, since `read_events` looks for `t > T`."""
        word = self._kinds[node.getType()].split("_", 1)[-1]
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if word in ("and", "or") and children:
            parts = [self.condition(child, place) for child in children]
            if len(parts) == 1:
                return parts[0]
            return call(word, *parts)
        if word not in SIGNS or len(children) != 2:
            raise refusal(place, f"a trigger with {quote(word)}, and not only <, >, and, or,")
        left, right = (self.read(child, place) for child in children)
        if right == TIME and "<" in SIGNS[word]:
            return call(SIGNS[word].replace("<", ">"), right, left)
        return call(SIGNS[word], left, right)

    def _name(self, key: str, place: Location) -> Expr:
        if key not in self._names:
            raise place.error(unknown("name", key, self._names), UnknownNameError)
        return name(self._names[key])

    def _truth(self, node: "libsbml.ASTNode", value: Expr) -> Expr:
        """1 or 0. Where SBML expects true or false, any number but 0 is true."""
        if self._kinds[node.getType()].startswith(("logical_", "relational_")):
            return value
        return call("if_positive", call("abs", value), _ONE, number(0))


def _compare(word: str, a: Expr, b: Expr) -> Expr:
    """1 or 0. Each of the last three is the negation of one of the first three."""
    if word == "gt":
        return call("if_positive", minus(a, b), _ONE, number(0))
    if word == "lt":
        return _compare("gt", b, a)
    if word == "neq":
        return total([_compare("gt", a, b), _compare("lt", a, b)])
    return minus(_ONE, _compare({"geq": "lt", "leq": "gt", "eq": "neq"}[word], a, b))


def _piecewise(args: list[Expr]) -> Expr:
    """`args` has each value followed by its condition, and perhaps a value for when none is true."""
    value = UNDEFINED
    if len(args) % 2:
        value = args[-1]
    pieces = list(zip(args[0::2], args[1::2], strict=False))
    for piece, condition in reversed(pieces):  # the first that is true decides, so it is outermost
        value = call("if_positive", condition, piece, value)
    return value


def _apply(word: str, args: list[Expr]) -> Expr:
    """Truth is 1 or 0. Raises KeyError for an operator that is not supported."""
    if word in _OURS:
        return call(_OURS[word], args[0])
    if word in DERIVED:
        return DERIVED[word](*args)
    if word in _COMPARISONS:
        return _apply("and", [_compare(word, a, b) for a, b in itertools.pairwise(args)])
    if word in ("min", "max"):
        if len(args) == 1:
            return args[0]
        return call(word, *args)
    if word == "piecewise":
        return _piecewise(args)
    match word:
        case "plus":
            return total(args)
        case "minus" if len(args) == 1:
            return call("neg", args[0])
        case "minus":
            return minus(*args)
        case "times" | "and":
            return product(*args or [_ONE])
        case "divide":
            return call("/", *args)
        case "power":
            return call("**", *args)
        case "root" if len(args) == 1 or constant(args[0]) == 2:
            return call("sqrt", args[-1])
        case "root":
            return call("**", args[1], call("/", _ONE, args[0]))
        case "log":
            base = number(10)
            if len(args) > 1:
                base = args[0]
            return call("/", call("log", args[-1]), call("log", base))
        case "or":
            return call("min", _ONE, total(args))
        case "not":
            return minus(_ONE, args[0])
        case "xor":
            return functools.reduce(lambda a, b: call("abs", minus(a, b)), args or [number(0)])
        case "implies":
            return _apply("or", [minus(_ONE, args[0]), args[1]])
    return _CONSTANTS[word]
