"""Proofs as text for a terminal, and as a LaTeX document."""

import itertools
import textwrap
from typing import TYPE_CHECKING

from ..algebra.proofs.argument import Claim, Relation, Step
from .latex import aligned, document, fitted, model_section, sentence
from .notation import Latex, latex_text
from .text import blocks, columns

if TYPE_CHECKING:
    from ..algebra.proofs.prove import Proofs

_MOST_LINES = 40  # of formulas in a row
_SIGNS = {"<=": r"\le", ">=": r"\ge"}
_CONDITIONS = "Beyond the parameters' signs, the argument needs these, which hold at their values:"


def _steps(claim: Claim) -> list[Step]:
    """The whole argument, with very long runs of formulas cut short."""
    needs: list[Step] = [_CONDITIONS, *claim.conditions] if claim.conditions else []
    steps: list[Step] = []
    for _, alike in itertools.groupby([*claim.argument, *needs], type):
        run = list(alike)
        steps += run[:_MOST_LINES]
        if len(run) > _MOST_LINES:
            steps.append(f"There are {len(run) - _MOST_LINES:,} more, which --json lists.")
    return [*steps, "The state:"] if claim.state else steps


def describe_proofs(proofs: "Proofs") -> str:
    def line(step: Step) -> str:
        first, rest = ("    ", "        ") if isinstance(step, Relation) else ("  ", "  ")
        text = str(step).replace("`", "")
        return textwrap.fill(text, 96, initial_indent=first, subsequent_indent=rest)

    return blocks(
        (proofs.model.name, columns((title, claim.verdict) for title, claim in proofs.claims())),
        *(
            (
                f"{title}: {claim.verdict}",
                [
                    *map(line, [f"Claim: {claim.statement}", *_steps(claim)]),
                    *(f"  {row}" for row in columns((claim.state or {}).items())),
                ],
            )
            for title, claim in proofs.claims()
        ),
    )


def steps_as_latex(steps: list[Step], style: Latex) -> list[str]:
    parts = []
    for _, alike in itertools.groupby(steps, type):
        run = list(alike)
        parts.append("\n\n".join(sentence(step, style) for step in run if isinstance(step, str)))
        if relations := [step for step in run if isinstance(step, Relation)]:
            lines = [(style.formula(each.left), style.terms(each.right)) for each in relations]
            parts.append(aligned(lines, [_SIGNS.get(x.sign, x.sign) for x in relations]))
    return parts


def proofs_as_latex(proofs: "Proofs") -> str:
    style = Latex({"R0": r"\mathcal{R}_0", "R_bound": r"\bar{\mathcal{R}}"})
    parts = model_section(proofs.model)
    for title, claim in proofs.claims():
        parts += [
            rf"\section*{{{latex_text(title)}: {claim.verdict}}}",
            rf"\textbf{{Claim.}} \emph{{{latex_text(claim.statement)}}}" + "\n",
            *steps_as_latex(_steps(claim), style),
        ]
        sizes = [
            f"{style.name(key)} = {style.number(float(f'{size:.6g}'))}"
            for key, size in (claim.state or {}).items()
        ]
        parts += [fitted(r",\quad ".join(sizes[k : k + 5])) for k in range(0, len(sizes), 5)]
    return document(parts)
