"""An expression as the text that a file would hold."""

from enum import IntEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .expression import Expr

COMPARISONS = ("<", ">", "<=", ">=")
_LONGEST_BARE_NAME = 4  # letters, in dX/dt


class _Binds(IntEnum):
    """How tightly an operator holds its operands. A looser one inside a tighter needs brackets."""

    LOGIC = 0
    SUM = 1
    PRODUCT = 2
    SIGN = 3
    POWER = 4
    ATOM = 5


def format_number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def as_text(tree: "Expr", outer: int = _Binds.LOGIC) -> str:
    """`outer` is how tightly the operator round it binds."""
    if tree.op == "instant":
        return as_text(tree.args[0], outer)
    text, binding = _without_brackets(tree)
    if binding < outer:
        return f"({text})"
    return text


def _without_brackets(tree: "Expr") -> tuple[str, _Binds]:
    op, args = tree.op, tree.args
    match op:
        case "number" if tree.value < 0:
            return format_number(tree.value), _Binds.SIGN
        case "and" | "or":
            return f" {op} ".join(as_text(arg, _Binds.SUM) for arg in args), _Binds.LOGIC
        case "+":
            return _sum(args), _Binds.SUM
        case "*" | "/" | "%":
            # These group to the left, so a product on the right keeps its brackets.
            left, right = as_text(args[0], _Binds.PRODUCT), as_text(args[1], _Binds.SIGN)
            return f"{left} {op} {right}", _Binds.PRODUCT
        case "neg":
            return "-" + as_text(args[0], _Binds.SIGN), _Binds.SIGN
        case "**":
            base, exponent = as_text(args[0], _Binds.ATOM), as_text(args[1], _Binds.POWER)
            return f"{base}**{exponent}", _Binds.POWER
    return _atom(tree), _Binds.ATOM


def _sum(terms: "tuple[Expr, ...]") -> str:
    text = as_text(terms[0], _Binds.PRODUCT)
    for term in terms[1:]:
        if term.op == "neg":
            text += f" - {as_text(term.args[0], _Binds.PRODUCT)}"
        else:
            text += f" + {as_text(term, _Binds.PRODUCT)}"
    return text


def _atom(tree: "Expr") -> str:
    """What never needs brackets."""
    op, args = tree.op, tree.args
    if op in COMPARISONS:
        return f"{args[0]} {op} {args[1]}"
    match op:
        case "number":
            return format_number(tree.value)
        case "name":
            return tree.value
        case "python":
            return "<Python function>"
        case "list":
            return f"[{', '.join(map(str, args))}]"
        case "pick":
            return f"{as_text(args[0], _Binds.ATOM)}[{tree.value}]"
        case "d/dt" if len(str(args[0])) <= _LONGEST_BARE_NAME:
            return f"d{args[0]}/dt"
        case "d/dt":
            return f"d({args[0]})/dt"
        case "star":
            return f"{as_text(args[0], _Binds.ATOM)}*"
        case "about":
            return f"{args[0]}, about {args[1]}"
    return f"{op}({', '.join(map(str, args))})"
