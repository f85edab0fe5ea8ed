"""Ludji, Sianturi and Nugrahani (2019): printed results beside those of the paper's own equations."""

import numpy as np
import pandas as pd

import coinfect_jax as cj

model = cj.load("ludji2019")
report = cj.Report("Ludji, Sianturi and Nugrahani (2019), reproduced", model.citation)

# R0 with N as a fixed number, as the paper differentiates it.
FIXED_N = (
    "beta * rho * A / (gamma + mu) / (1000 / 0.0222) / (K + delta1 + mu)"
    " * (1 + eta1 * K * q / (r1 + delta2 + mu) + eta2 * K * (1 - q) / (r2 + delta3 + mu))"
)
TABLE_3 = dict(
    beta=1, q=-0.175252, eta1=0.0958391, K=-0.283688, eta2=0.406636, A=1, rho=1, gamma=-0.90009
)
TABLE_3 |= dict(
    r1=-0.086539, delta1=-0.202928, mu=-0.123078, r2=-0.247286, delta2=-0.00801928, delta3=-0.148371
)
R0 = [
    ("beta", 6.55, 0.064),
    ("beta", 8, 0.079),
    ("beta", 10, 0.098),
    ("gamma", 0.02, 0.037),
    ("gamma", 0.08, 0.139),
]
REASONS = dict.fromkeys(
    ("A", "mu"), "The printed value holds N fixed, but N = A / mu at the disease-free state."
)

analysis, check = cj.analyse(model), cj.check_r0(model, FIXED_N)
slip = "The formula gives about ten times the printed value."
rows = [
    (
        f"R0 at {p} = {v}",
        printed,
        float(cj.r0(changed := model.set({p: v}))),
        cj.check_r0(changed, FIXED_N).formula,
        slip * (v == 0.02),
    )
    for p, v, printed in R0
] + [
    (
        f"elasticity of {p}",
        v,
        round(analysis.r0_elasticities[p], 9),
        check.formula_elasticities[p],
        REASONS.get(p, ""),
    )
    for p, v in TABLE_3.items()
]
columns = ["result", "printed", "computed", "by the printed formula", "reason for a difference"]
chosen = "The paper gives ranges and no initial values. We take the range ends that give its R0, and our own start."
report.table("Printed and computed", pd.DataFrame(rows, columns=columns), chosen)
report.figure("Elasticities of R0", analysis.plot(), [analysis.r0_elasticities], "As in Table 3.")
for name, values in (("beta", (6.55, 8, 10)), ("gamma", (0.02, 0.08, 0.2))):
    runs = {
        f"{name} = {v}": cj.simulate(model.set({name: v}), np.linspace(0, 10, 201)) for v in values
    }
    report.figure(
        f"The effect of {name}", cj.plot_runs(runs, "E1", "I", "T"), runs, "As in Figures 2 and 3."
    )
for title, changes in (("without", {}), ("with", dict(b1=0.7, b2=0.8, b3=1))):
    diagram = cj.bifurcation(model.set(changes), "beta", 1, 150)
    text = f"It is {diagram.thresholds[0]['direction']} at beta = {diagram.thresholds[0]['value']:.4f}."
    report.figure(f"Bifurcation {title} reinfection", diagram.plot(), diagram, text)
proofs = cj.prove(model)
theorems = [
    ("Lemma 3.1: solutions stay positive", "the paper's", proofs.positive.verdict),
    ("Lemma 3.1: solutions are bounded", "the paper's", proofs.bounded.verdict),
    ("Lemma 3.2: TB dies out, here from any state", "the paper's", proofs.disease_free.verdict),
    (
        "Lemma 3.3: the endemic equilibrium is stable, here from any state",
        "beta = 200",
        cj.prove(model.set(beta=200)).endemic.verdict,
    ),
]
report.table(
    "Theorems",
    pd.DataFrame(theorems, columns=["the paper's claim", "at these values", "verdict"]),
    "The paper claims only local stability. `coinfect prove` gives each argument.",
)
print(report.save("results/ludji2019"))
