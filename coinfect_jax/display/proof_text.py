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


def _wrapped(step: Step) -> str:
    text = str(step).replace("`", "")
    if isinstance(step, Relation):  # a formula stands out from the prose
        return textwrap.fill(text, 96, initial_indent="    ", subsequent_indent="        ")
    return textwrap.fill(text, 96, initial_indent="  ", subsequent_indent="  ")


def describe_proofs(proofs: "Proofs") -> str:
    verdicts = [(title, claim.verdict) for title, claim in proofs.claims()]
    parts = [(proofs.model.name, columns(verdicts))]
    for title, claim in proofs.claims():
        lines = [_wrapped(f"Claim: {claim.statement}")]
        lines += [_wrapped(step) for step in _steps(claim)]
        if claim.state:
            lines += [f"  {row}" for row in columns(claim.state.items())]
        parts.append((f"{title}: {claim.verdict}", lines))
    return blocks(*parts)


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
