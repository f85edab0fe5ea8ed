"""An expression as the text that a file would hold."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .expression import Expr

COMPARISONS = ("<", ">", "<=", ">=")
_BINDING = {"+": 1, "*": 2, "/": 2, "%": 2, "neg": 3, "**": 4}


def format_number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def as_text(tree: "Expr", outer: int = 0) -> str:
    """`outer` is how tightly the operator round it binds."""
    op, args = tree.op, tree.args
    binding = _BINDING.get(op, 5)
    if op == "number":
        text, binding = format_number(tree.value), 3 if tree.value < 0 else 5
    elif op == "name":
        text = tree.value
    elif op == "python":
        text = "<Python function>"
    elif op == "instant":
        return as_text(args[0], outer)
    elif op in ("and", "or"):
        text, binding = f" {op} ".join(as_text(arg, 1) for arg in args), 0
    elif op in COMPARISONS:
        text = f"{args[0]} {op} {args[1]}"
    elif op == "list":
        text = f"[{', '.join(map(str, args))}]"
    elif op == "d/dt":
        text = f"d{args[0]}/dt" if len(str(args[0])) < 5 else f"d({args[0]})/dt"
    elif op == "star":
        text = f"{as_text(args[0], 5)}*"
    elif op == "about":
        text = f"{args[0]}, about {args[1]}"
    elif op == "pick":
        text = f"{as_text(args[0], 5)}[{tree.value}]"
    elif op == "+":
        text = as_text(args[0], 2) + "".join(
            f" - {as_text(a.args[0], 2)}" if a.op == "neg" else f" + {as_text(a, 2)}"
            for a in args[1:]
        )
    elif op == "neg":
        text = "-" + as_text(args[0], 3)
    elif op == "**":
        text = f"{as_text(args[0], 5)}**{as_text(args[1], 4)}"
    elif op in ("*", "/", "%"):
        text = f"{as_text(args[0], 2)} {op} {as_text(args[1], 3)}"
    else:
        text = f"{op}({', '.join(as_text(arg, 0) for arg in args)})"
    return f"({text})" if binding < outer else text
