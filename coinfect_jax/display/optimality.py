"""The optimality system of a control problem as a LaTeX document."""

from ..algebra.symbolic.hamiltonian import COSTATE, Stationary
from ..core.expression import Expr, name, number
from ..optimal_control.pontryagin import PRICE, OptimalitySystem, discounted, limited
from .closed_forms import free_letter
from .latex import aligned, document, fitted, model_section
from .notation import Latex


def _style(system: OptimalitySystem) -> Latex:
    model, plain = system.study.model, Latex()
    costate = plain.word(free_letter(model, ("lambda", "p", "psi", "xi", "z")))
    price = free_letter(model, ("eta", "nu", "zeta", "kappa", "m"))
    symbols = {
        COSTATE + c: plain.script(costate, plain.name(c), above=False) for c in model.compartments
    }
    for k in range(len(limited(system.study.known_control))):
        symbols[f"{PRICE}{k}"] = plain.name(f"{price}{k + 1}")
    return Latex(
        symbols | {"#discount": plain.word(free_letter(model, ("r", "rho", "varrho", "j")))}
    )


def _problem(system: OptimalitySystem, style: Latex) -> list[str]:
    study, section = system.study, system.study.known_control
    cost = rf"\int_0^{{t_f}} \left({style.formula(discounted(section, section.cost))}\right) dt"
    if section.final_cost != number(0):
        cost += rf" + \left.{style.formula(discounted(section, section.final_cost))}\right|_{{t_f}}"
    bounds = ", ".join(
        rf"${style.number(low)} \le {style.name(key)} \le {style.number(high)}$"
        for key, (low, high) in section.bounds.items()
    )
    parts = [
        r"\section*{The control problem}",
        f"With $t_f = {style.number(study.until)}$ and {bounds}, minimise",
        fitted(f"J = {cost}"),
    ]
    if section.discount:
        rate = style.number(float(f"{section.discount:.6g}"))
        parts.append(f"The rate of discount is ${style.name('#discount')} = {rate}$.")
    for k, (tree, limit) in enumerate(limited(section)):
        price = style.name(f"{PRICE}{k}")
        if k == 0 and section.budget is not None:  # the budget comes before the ceilings
            held = rf"\int_0^{{t_f}} \left({style.formula(discounted(section, tree))}\right) dt"
            course = "is constant"
        else:
            held = style.formula(tree)
            course = "varies with time"
        parts.append(
            rf"The limit ${held} \le {style.number(limit)}$ has the multiplier ${price} \ge 0$, which "
            f"{course}, and is 0 unless the limit is reached."
        )
    return parts


def _characterisation(
    key: str, control: Stationary, ends: tuple[float, float], style: Latex
) -> list[str]:
    u, (low, high) = style.name(key), map(style.number, ends)
    partial = rf"\partial H / \partial {u}"
    parts = [aligned([(rf"\frac{{\partial H}}{{\partial {u}}}", style.terms(control.slope))])]
    if control.root:
        is_sure = control.curvature.op == "number" and control.curvature.value > 0
        convex = "" if is_sure else f", provided that ${style.formula(control.curvature)} > 0$"
        clipped = rf"\min\left({high}, \max\left({low}, {style.formula(control.root)}\right)\right)"
        return [
            *parts,
            f"Setting that to 0 within the bounds gives{convex}:",
            fitted(f"{{{u}}}^* = {clipped}"),
        ]
    if control.curvature == number(0):
        return [
            *parts,
            f"The Hamiltonian is linear in ${u}$, so the control is bang-bang: ${{{u}}}^* = {low}$ where "
            f"${partial} > 0$, and ${{{u}}}^* = {high}$ where ${partial} < 0$. On an interval where it "
            "is 0, the control is singular.",
        ]
    return [
        *parts,
        rf"The optimal ${u}$ minimises $H$. So ${partial} = 0$ between the bounds, ${partial} \ge 0$ at "
        rf"${u} = {low}$, and ${partial} \le 0$ at ${u} = {high}$.",
    ]


def system_as_latex(system: OptimalitySystem) -> str:
    study, formulas, style = system.study, system.formulas, _style(system)
    section, costates = study.known_control, {c: name(COSTATE + c) for c in formulas.adjoints}
    parts = [
        *model_section(study.model),
        *_problem(system, style),
        r"\section*{The Hamiltonian}",
        "With a co-state, or adjoint variable, for each compartment:",
        aligned([("H", style.terms(formulas.hamiltonian))]),
        r"\section*{The adjoint equations}",
        "Each co-state changes at minus the derivative of $H$ by its compartment:",
        aligned(
            [
                (style.formula(Expr("d/dt", (costates[c],))), style.terms(tree))
                for c, tree in formulas.adjoints.items()
            ]
        ),
        "The transversality conditions are:",
        aligned(
            [
                (
                    f"{style.formula(costates[c])}(t_f)",
                    style.terms(x.substitute({"t": name("t_f")})),
                )
                for c, x in formulas.final.items()
            ]
        ),
        r"\section*{The characterisation of the controls}",
    ]
    for key, control in formulas.controls.items():
        parts += _characterisation(key, control, section.bounds[key], style)
    if section.every is not None:
        parts.append(
            "\nThe study changes its controls in steps, so there each derivative is averaged over a step."
        )
    if section.draws:
        parts.append(
            "\nThe study minimises the mean over draws of the parameters. Each draw then has its own "
            "states and co-states, and each derivative by a control is averaged over the draws."
        )
    gaps = system.agreement.costates, max(system.agreement.controls.values())
    costate_gap, control_gap = (style.number(float(f"{gap:.2g}")) for gap in gaps)
    prices = ", with each multiplier held at 1" if limited(section) else ""
    parts += [
        r"\section*{Check}",
        f"The adjoint equations were solved along the numerical optimum for the values above{prices}. "
        "In root mean square, they differ from the co-states of automatic differentiation by at most "
        f"${costate_gap}$ of each one's largest size. For the controls the figure is ${control_gap}$.",
    ]
    return document(parts)
