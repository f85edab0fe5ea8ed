"""Inayaturohmat, Anggriani and Supriatna (2022): printed results beside those of the paper's own equations."""

from pathlib import Path

import numpy as np
import pandas as pd

import coinfect_jax as cj

model = cj.load("inayaturohmat2022")
report = cj.Report("Inayaturohmat, Anggriani and Supriatna (2022), reproduced", model.citation)

PRINTED_R0 = (
    "max(gamma_C * A / mu / (delta + mu + alpha_C + d_C),"
    " gamma_T * A / mu * (1 + epsilon / (alpha_S + mu + d_T)) / (epsilon + mu + alpha_T + d_T))"
)

study = cj.load_study(Path(__file__).with_name("study.toml"))
analysis, sweep, plan = cj.analyse(model), cj.sweep_study(study), cj.control(study)
# The misprint shows only if the recovered matter, so this cost rewards each by 1 at the end.
rewarded = dict(controls={"u": [0, 1]}, cost="I_C + 20 * u**2", final_cost="-R", strategies=False)
costates = cj.control(cj.build_study(model=model, until=60, control=rewarded)).costates
misprint = (
    "Its equation has lambda_5 * alpha_Q in place of lambda_7 * alpha_Q, and so stays 0. "
    "The paper's own cost hides this."
)
rows = [
    (
        "force of infection",
        "divided by N",
        "not divided",
        None,
        "Its R0, Jacobian and control problem do not divide. We follow those.",
    ),
    ("R0", "the larger of two", analysis.r0, cj.check_r0(model, PRINTED_R0).formula, ""),
    *(
        (f"R0 of {disease}", None, number, None, "")
        for disease, number in analysis.r0_by_disease.items()
    ),
    (
        "cost with control",
        None,
        plan.objective,
        None,
        "No weights are given. We use 1, 1, 20 and 20.",
    ),
    ("cost without control", None, plan.objective_without, None, ""),
    ("co-state of Q at t = 0, with a reward for R", None, costates["Q"][0], 0.0, misprint),
]
columns = ["result", "printed", "computed", "by the printed formula", "reason for a difference"]
chosen = 'Where Table 2 gives a range we take its middle, and we read "59.365" as 59 × 365.'
report.table("Printed and computed", pd.DataFrame(rows, columns=columns), chosen)
for name, found in sweep.prcc_over_time.items():
    numbers = {"time": found["times"], **found["prcc"]}
    report.figure(
        f"PRCC of {name}",
        sweep.plot_over_time(name),
        numbers,
        "As in Figures 2 to 4, from 1,000 samples.",
    )
report.figure("Controls", plan.plot(), plan.controls, "The optimal plan over 60 days.")
runs = {
    label: cj.simulate(m, np.linspace(0, 60, 241))
    for label, m in (("with control", model.set(plan.schedules)), ("without", model))
}
report.figure("With and without control", cj.plot_runs(runs), runs, "As in Figure 5 onwards.")
report.table("Strategies", plan)
proofs, endemic = cj.prove(model), cj.prove(model.set(gamma_C=5.5e-4, gamma_T=2e-4)).endemic
theorems = [
    ("Not claimed: solutions stay positive", "the paper's", proofs.positive.verdict),
    ("Not claimed: solutions are bounded", "the paper's", proofs.bounded.verdict),
    ("Both diseases die out, here from any state", "the paper's", proofs.disease_free.verdict),
    (
        "The equilibrium with both is stable, here from any state",
        "gamma_C and gamma_T times 100",
        endemic.verdict if endemic else "undecided: the search finds none",
    ),
]
report.table(
    "Theorems",
    pd.DataFrame(theorems, columns=["the paper's claim", "at these values", "verdict"]),
    "The paper claims only local stability. `coinfect prove` gives each argument.",
)
print(report.save("results/inayaturohmat2022"))
