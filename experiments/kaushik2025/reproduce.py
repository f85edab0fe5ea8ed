"""Kaushik, Verma, Singh and Manickam (2025): printed results beside those of the paper's own equations."""

import numpy as np
import pandas as pd

import coinfect_jax as cj

model = cj.load("kaushik2025")
report = cj.Report("Kaushik, Verma, Singh and Manickam (2025), reproduced", model.citation)

PRINTED_R0 = "beta1 * A * (1 - eta) / ((mu + psi) * (zeta2 + mu + alpha2))"
ELASTICITIES = dict(beta1=1, A=1, eta=-0.01, mu=-0.77, zeta2=-0.62, alpha2=-0.0018)

analysis, check = cj.analyse(model), cj.check_r0(model, PRINTED_R0)
free, slip = analysis.disease_free_state, "The printed number is the value of alpha2 itself."
rows = [
    (
        "disease-free S",
        "A (1 - eta) / mu",
        free["S"],
        cj.check_r0(model, "A * (1 - eta) / mu").formula,
        "The printed state leaves out psi.",
    ),
    ("disease-free V", 0, free["V"], 0, "As for S."),
    ("R0", "a formula", analysis.r0, check.formula, ""),
    *(
        (
            f"elasticity of {p}",
            v,
            analysis.r0_elasticities[p],
            check.formula_elasticities[p],
            slip * (p == "alpha2"),
        )
        for p, v in ELASTICITIES.items()
    ),
    *(
        (f"invasion number of {disease}", None, number, None, "")
        for disease, number in analysis.invasion.items()
    ),
]
columns = ["result", "printed", "computed", "by the printed formula", "reason for a difference"]
report.table(
    "Printed and computed",
    pd.DataFrame(rows, columns=columns),
    f"{check.findings[0]} The initial values are ours.",
)
report.table(
    "Equilibria",
    analysis,
    "Each disease can persist alone. COVID-19 invades TB, and then excludes it.",
)
report.figure("Elasticities of R0", analysis.plot(), [analysis.r0_elasticities], "As in Figure 3.")
for name, ends in dict(alpha2=(0.001, 0.1), zeta2=(0.02, 0.06), psi=(0, 0.1)).items():
    grid = cj.r0_grid(model, {"beta1": np.linspace(1e-6, 1e-5, 60), name: np.linspace(*ends, 60)})
    report.figure(
        f"R0 by beta1 and {name}",
        cj.plot_contours(grid),
        grid,
        "As in Figures 2 and 9; we chose the ranges.",
    )
for name, values in (("beta1", (4e-6, 5.5e-6, 7e-6)), ("psi", (0.01, 0.02, 0.04))):
    runs = {
        f"{name} = {v}": cj.simulate(model.set({name: v}), np.arange(0, 1000, 4)) for v in values
    }
    report.figure(f"Scenarios in {name}", cj.plot_runs(runs), runs, "As in Figures 4 to 10.")
proofs, values = cj.prove(model), model.parameters
printed_bound = float(values["A"] * (1 - values["eta"]) / (values["mu"] + values["psi"]))
free_size = sum(analysis.disease_free_state.values())
theorems = [
    ("Theorem 2.1: solutions stay positive", "the paper's", proofs.positive.verdict),
    (
        f"Theorem 3.2: N is at most {printed_bound:,.0f} in the end",
        f"the paper's, where the disease-free N is {free_size:,.0f}",
        "refuted" if free_size > printed_bound else "undecided",
    ),
    (f"The same with {proofs.bounded.bounds['N']:,.0f}", "the paper's", proofs.bounded.verdict),
    (
        "Section 6.3: the equilibrium with both diseases attracts all solutions",
        "the paper's",
        proofs.endemic.verdict if proofs.endemic else "undecided: the search finds none",
    ),
]
report.table(
    "Theorems",
    pd.DataFrame(theorems, columns=["the paper's claim", "at these values", "verdict"]),
    "`coinfect prove` gives each argument.",
)
print(report.save("results/kaushik2025"))
