"""Akanni, Ajao, Abimbade and Fatmawati (2024): printed results beside those of the paper's own equations."""

from pathlib import Path

import numpy as np
import pandas as pd

import coinfect_jax as cj

model = cj.load("akanni2024")
report = cj.Report("Akanni, Ajao, Abimbade and Fatmawati (2024), reproduced", model.citation)

COVID_R0 = "beta2 * psi * (1 - b) / ((psi + chi + mu) * (varphi + delta_C + mu))"
TABLE_3 = dict(
    nu=0.15957, m=0.16899, gamma=-0.05719, beta2=0.8713, alpha=-0.01836, chi=-0.00265, theta=-0.0122
)
TABLE_3 |= dict(
    delta_C=-0.74791, a=-0.52019, mu=-0.00089, n=0.41851, beta1=0.06647, tau=-0.06119, psi=0.01265
)
TABLE_3 |= dict(varphi=-0.20452, delta_T=-0.00526, delta_TC=-0.4691, b=-0.56013)

covid, tb = cj.submodel(model.set(a=0), "covid"), cj.submodel(model.set(b=0), "tb")
low, analysis = covid.set(beta2=0.19), cj.analyse(model)
sweep = cj.sweep_study(cj.load_study(Path(__file__).with_name("study.toml")))
diagrams = {
    "beta2": cj.bifurcation(model, "beta2", 0.05, 0.8),
    "beta1": cj.bifurcation(model.set(beta2=0.19), "beta1", 0.05, 0.8),
}
unvaccinated, no_values = (
    float(cj.r0(covid.set(b=0))),
    "The paper gives no values for its figure. We use Table 2's.",
)
rows = [
    (
        "COVID-19's R0 at beta2 = 0.19",
        0.735,
        float(cj.r0(low)),
        cj.check_r0(low, COVID_R0).formula,
        "The formula does not give the printed value.",
    ),
    *(
        (f"COVID-19's R0 at beta2 = {v}", "above 1", float(cj.r0(covid.set(beta2=v))), None, "")
        for v in (0.49, 0.69)
    ),
    ("TB's R0", None, float(cj.r0(tb)), None, ""),
    ("the whole model's R0", None, analysis.r0, None, ""),
    (
        "critical coverage b",
        "1 - 1 / R0",
        cj.critical_values(covid, "b", 0, 0.99)[0],
        1 - 1 / unvaccinated,
        "",
    ),
    *(
        (f"bifurcation in {p}", "backward", d.thresholds[0]["direction"], None, no_values)
        for p, d in diagrams.items()
    ),
    *(
        (
            f"PRCC of {p}",
            v,
            round(sweep.prcc["R0"][p], 3),
            None,
            "No ranges are given. We use the value ± 25%.",
        )
        for p, v in TABLE_3.items()
    ),
]
columns = ["result", "printed", "computed", "by the printed formula", "reason for a difference"]
report.table(
    "Printed and computed", pd.DataFrame(rows, columns=columns), "The initial values are ours."
)
report.table(
    "Equilibria", analysis, "The invasion number of COVID-19: " + analysis.invasion_notes["covid"]
)
for value in (0.19, 0.69):
    runs = cj.global_behaviour(covid.set(beta2=value), starts=32)
    report.figure(
        f"Many initial states, beta2 = {value}",
        runs.plot(),
        runs,
        f"As in Figures 2 and 3. {runs.findings[0]}",
    )
for name, diagram in diagrams.items():
    report.figure(f"Bifurcation in {name}", diagram.plot(), diagram, "As in Figure 4.")
report.figure("PRCC of R0", sweep.plot(), sweep, "As in Figure 5.")
for value in (0.49, 0.69):
    grid = cj.r0_grid(model.set(beta2=value), dict.fromkeys("ab", np.linspace(0, 0.49, 60)))
    report.figure(
        f"R0 by coverage, beta2 = {value}", cj.plot_contours(grid), grid, "As in Figures 6 to 8."
    )
for name, values in (("beta2", (0.39, 0.49, 0.69)), ("b", (0.1, 0.2, 0.3))):
    scenarios = {
        f"{name} = {v}": cj.simulate(model.set({name: v}), np.arange(0, 730, 2)) for v in values
    }
    report.figure(
        f"Scenarios in {name}", cj.plot_runs(scenarios, "I_TC"), scenarios, "As in Figures 9 to 12."
    )
proofs = cj.prove(model)
theorems = [
    ("Theorem 2.1: solutions stay positive", "Table 2", proofs.positive.verdict),
    ("Lemma 2.1: N is at most Lambda / mu in the end", "Table 2", proofs.bounded.verdict),
    ("Theorem 3.1: TB alone dies out", "Table 2", cj.prove(tb).disease_free.verdict),
    (
        "Theorem 3.2: TB alone tends to its endemic equilibrium",
        "delta_T = 0, beta1 = 0.3",
        cj.prove(tb.set(delta_T=0, beta1=0.3)).endemic.verdict,
    ),
    ("Theorem 3.3: COVID-19 alone dies out", "beta2 = 0.19", cj.prove(low).disease_free.verdict),
    (
        "Theorem 3.4: COVID-19 alone tends to its endemic equilibrium",
        "delta_C = 0",
        cj.prove(covid.set(delta_C=0)).endemic.verdict,
    ),
    (
        "Theorem 3.5, which it leaves open: both die out",
        "beta2 = 0.19",
        cj.prove(model.set(beta2=0.19)).disease_free.verdict,
    ),
]
report.table(
    "Theorems",
    pd.DataFrame(theorems, columns=["the paper's claim", "at these values", "verdict"]),
    "`coinfect prove` gives each argument.",
)
print(report.save("results/akanni2024"))
