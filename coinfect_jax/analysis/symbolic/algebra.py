"""The disease-free state, F, V and R0 in SymPy. It runs as a process, so that it can be stopped.

It reads a job as JSON, and prints each result as a line of JSON as soon as it has it. Expressions
travel as trees, `[op, args, value]`, and users' names never reach SymPy.
"""

import functools
import json
import random
import sys
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import sympy

Tree = list[Any]  # [op, args, value]

_FUNCTIONS = {
    "exp": sympy.exp,
    "log": sympy.log,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tanh": sympy.tanh,
}
_FUNCTIONS |= {"abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max}
_OPERATORS = {"+": sympy.Add, "*": sympy.Mul, "**": sympy.Pow, "sqrt": sympy.sqrt}
_OPERATORS |= {
    "neg": lambda x: -x,
    "instant": lambda x: 0 * x,
    "mix": lambda x: x,
    "sum": lambda x: x,
}


class _Algebra:
    def __init__(self, job: dict[str, Any]) -> None:
        self.job, self.names = job, {}  # type: ignore[var-annotated]
        self.symbol = functools.cache(self._symbol)
        self.named = functools.cache(self._named)

    def _symbol(self, name: str) -> sympy.Expr:
        symbol = sympy.Symbol(
            f"x{len(self.names):04}", positive=name in self.job["positive"] or None
        )
        self.names[symbol] = name
        return symbol

    def _named(self, name: str, silent: tuple[str, ...]) -> sympy.Expr:
        if name in self.job["definitions"]:
            return self.read(self.job["definitions"][name], () if name == "N" else silent)
        return sympy.Integer(0) if name in silent else self.symbol(name)

    def read(self, tree: Tree, silent: tuple[str, ...] = ()) -> sympy.Expr:
        op, args, value = tree
        if op in ("name", "number"):
            return (
                self.named(value, silent) if op == "name" else sympy.Rational(Fraction(repr(value)))
            )
        if op == "/":
            return self.read(args[0], silent) / self.read(args[1])
        return (_OPERATORS | _FUNCTIONS)[op](*(self.read(arg, silent) for arg in args))

    def write(self, x: sympy.Expr) -> Tree:
        if x.is_Number and x < 0:
            return ["neg", [self.write(-x)], None]
        if x.is_Symbol or x.is_Integer:
            return ["name", [], self.names[x]] if x.is_Symbol else ["number", [], float(x)]
        if x.is_Add:
            terms = sorted(map(self.write, x.as_ordered_terms()), key=lambda term: term[0] == "neg")
            return ["+", terms, None]
        if x.is_Mul:  # (1 - p), and not -(p - 1)
            turned = [bool(f.as_coeff_Add()[0] < 0) for f in x.args]
            if any(turned):
                plain = self.write(
                    sympy.Mul(*(-f if t else f for f, t in zip(x.args, turned, strict=True)))
                )
                return ["neg", [plain], None] if sum(turned) % 2 else plain
        top, bottom = sympy.fraction(x)
        if bottom != 1:
            return ["/", [self.write(top), self.write(bottom)], None]
        if x.is_Mul:
            return functools.reduce(
                lambda a, b: ["*", [a, b], None], map(self.write, x.as_ordered_factors())
            )
        if x.is_Pow and x.exp == sympy.S.Half:
            return ["sqrt", [self.write(x.base)], None]
        op = {sympy.Pow: "**", **{f: name for name, f in _FUNCTIONS.items()}}[x.func]
        return [op, [self.write(arg) for arg in x.args], None]

    def results(self) -> Iterator[dict[str, object]]:
        job = self.job
        for name in job["order"]:
            self.symbol(name)
        change = dict.fromkeys([*job["infected"], *job["healthy"]], sympy.Integer(0))
        new = dict(change)
        for source, target, rate, imported, is_new in job["arrows"]:
            flux = self.read(rate) - sum(
                sign * self.read(rate, tuple(silent)) for sign, silent in imported
            )
            flux *= 1 if source is None else self.symbol(source)
            for table, name, amount in (
                (change, source, -flux),
                (change, target, flux),
                (new, target, flux * is_new),
            ):
                if name in table:
                    table[name] += amount
        infected = [self.symbol(name) for name in job["infected"]]
        none = dict.fromkeys(infected, 0)
        state = self._free_state([change[name].subs(none) for name in job["healthy"]])
        yield {"state": {name: self.write(state[self.symbol(name)]) for name in job["healthy"]}}

        gains = sympy.Matrix([new[name] for name in job["infected"]])
        losses = gains - sympy.Matrix([change[name] for name in job["infected"]])
        f, v = (
            m.jacobian(infected).subs(none).subs(state, simultaneous=True).applyfunc(sympy.factor)
            for m in (gains, losses)
        )
        short: dict[sympy.Expr, sympy.Expr] = {}
        for i in range(len(infected)):
            if v[i, i].count_ops() and v[i, i].is_Add:
                v[i, i] = short.setdefault(v[i, i], self.symbol(f"#{len(short) + 1}"))
        yield {
            "abbreviations": {self.names[symbol]: self.write(x) for x, symbol in short.items()},
            **{
                key: [[self.write(x) for x in row] for row in m.tolist()]
                for key, m in (("F", f), ("V", v))
            },
        }
        roots = _leading_eigenvalues(f, v)
        yield {"roots": None if roots is None else [self.write(root) for root in roots]}

    def _free_state(self, equations: list[sympy.Expr]) -> dict[sympy.Expr, sympy.Expr]:
        """Where it is not unique, some compartments stand for themselves, or are 0 if they are empty."""
        unknowns = [self.symbol(name) for name in self.job["healthy"]]
        values = {self.symbol(name): value for name, value in self.job["values"].items()}
        equations = [sympy.numer(sympy.together(e)) for e in equations if sympy.expand(e) != 0]
        for solution in (
            sympy.solve(equations, unknowns[::-1], dict=True, simplify=False) if equations else [{}]
        ):
            empty = {x: 0 for x in unknowns if x not in solution and values[x] == 0}
            state = {x: sympy.factor(solution.get(x, x).subs(empty)) for x in unknowns}
            size = sum(values[x] for x in unknowns)
            if all(
                abs(complex(state[x].subs(values)) - values[x]) <= 1e-8 * size for x in unknowns
            ):
                return state
        return {x: x if values[x] else sympy.Integer(0) for x in unknowns}


def _leading_eigenvalues(f: sympy.Matrix, v: sympy.Matrix) -> list[sympy.Expr] | None:
    """One for each irreducible block of F / V. None if a block needs more than a square root."""
    first = [i for i in range(f.rows) if any(f.row(i))]
    stays = v.LUsolve(sympy.eye(v.rows)[:, first])
    matrix, roots = (f[first, :] * stays).applyfunc(sympy.factor_terms), []
    for members in matrix.strongly_connected_components():
        block, draw = matrix[members, members], random.Random(0)
        rank = block.subs(
            {
                x: sympy.Rational(draw.randint(2, 999), 1009)
                for x in sorted(block.free_symbols, key=str)
            }
        ).rank()
        trace = sympy.factor_terms(block.trace())
        if rank > 2:
            return None
        if rank == 2:
            pairs = [[i, j] for i in range(block.rows) for j in range(i)]
            minors = sympy.factor(sum(block[pair, pair].det(method="berkowitz") for pair in pairs))
            roots.append(
                sympy.sqrt(-minors)
                if trace == 0
                else (trace + sympy.sqrt(trace**2 - 4 * minors)) / 2
            )
        elif trace != 0:
            roots.append(
                min(trace, sympy.factor(trace), key=sympy.count_ops)
                if trace.count_ops() < 150
                else trace
            )
    return roots or [sympy.Integer(0)]


if __name__ == "__main__":
    for result in _Algebra(json.load(sys.stdin)).results():
        print(json.dumps(result), flush=True)
