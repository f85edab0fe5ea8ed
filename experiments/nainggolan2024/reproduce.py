"""Nainggolan and Ansori (2024): printed results beside those of the paper's own equations."""

import numpy as np
import pandas as pd

import coinfect_jax as cj

model = cj.load("nainggolan2024")
report = cj.Report("Nainggolan and Ansori (2024), reproduced", model.citation)

# Equation 5, with its brackets as printed and N fixed.
PRINTED = " + ".join(
    f"{beta} * Lambda * (phi + r1 + mu) / (mu * 268e6 * ({exits}) * (mu + r1 + phi) + theta * (r1 + mu))"
    for beta, exits in (("beta1", "t1 + delta + d1 + mu"), ("beta2", "rho + d2 + mu"))
)
TABLE_2 = dict(Lambda=1, theta=-4.37e-5, phi=1.26e-5, r1=-1.23e-5, beta1=0.37, beta2=0.62, t1=-0.26)
TABLE_2 |= dict(mu=-1.0002, delta=-0.107, d1=-0.0016, rho=-0.62, d2=-0.0066)
LEADERS = dict(zip(model.parameter_groups, ["phi", "r1", "beta2", "mu", "omega"], strict=True))

analysis, check = cj.analyse(model), cj.check_r0(model, PRINTED)
slopes = cj.sensitivities(model, np.linspace(0, 1000, 201), parameters=list(model.parameters))
ranks = cj.rank_parameters(slopes, model.parameter_groups, at=1000)
first = ranks[ranks["rank"] == 1].set_index("group")["parameter"]
why = "Equation 5 adds the two diseases' numbers, misplaces brackets, leaves out transmission from T, and fixes N."
unstated = "The paper does not say when it ranks. We rank by the largest derivative at day 1,000."
rows = [
    (
        "S(0)",
        "1,000 times the population",
        model.initial_state()[0].item(),
        None,
        "We use 268 million less the rest.",
    ),
    ("R0", "equation 5", analysis.r0, check.formula, why),
    *(
        (
            f"elasticity of {p}",
            v,
            round(analysis.r0_elasticities[p], 9),
            check.formula_elasticities[p],
            "As for R0.",
        )
        for p, v in TABLE_2.items()
    ),
    *(
        (f"leader of {g}", p, first[g], None, unstated * (p != first[g]))
        for g, p in LEADERS.items()
    ),
]
columns = ["result", "printed", "computed", "by the printed formula", "reason for a difference"]
report.table("Printed and computed", pd.DataFrame(rows, columns=columns), " ".join(check.findings))
for until in (50, 5000):
    run = cj.simulate(model, np.linspace(0, until, 201))
    report.figure(f"Trajectories to day {until}", run.plot(), run, "As in Figure 2.")
report.figure("Elasticities of R0", analysis.plot(), [analysis.r0_elasticities], "As in Figure 3.")
for other in ("theta", "rho", "sigma"):
    grid = cj.r0_grid(
        model, {name: np.linspace(*model.ranges[name], 40) for name in ("beta2", other)}
    )
    report.figure(
        f"R0 by beta2 and {other}",
        cj.plot_contours(grid),
        grid,
        "As in Figure 4; we chose the ranges.",
    )
for group, names in model.parameter_groups.items():
    figure = cj.plot_sensitivities(slopes, names)
    report.figure(
        f"Sensitivities: {group}",
        figure,
        slopes.sel(parameter=list(names)),
        "As in Figures 5 to 9.",
    )
report.table("Ranking", ranks, unstated)
proofs, endemic = cj.prove(model), cj.prove(model.set(beta1=0.9, beta2=0.9)).endemic
theorems = [
    ("Theorem 1: solutions stay positive", "the paper's", proofs.positive.verdict),
    ("Not claimed: solutions are bounded", "the paper's", proofs.bounded.verdict),
    (
        "Theorem 2: both diseases die out, here from any state",
        "the paper's",
        proofs.disease_free.verdict,
    ),
    (
        "Theorem 3: the equilibrium with both is stable, here from any state",
        "beta1 = beta2 = 0.9",
        endemic.verdict if endemic else "undecided: the search finds none",
    ),
]
report.table(
    "Theorems",
    pd.DataFrame(theorems, columns=["the paper's claim", "at these values", "verdict"]),
    "The paper claims only local stability. `coinfect prove` gives each argument.",
)
print(report.save("results/nainggolan2024"))
