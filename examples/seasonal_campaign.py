"""A seasonal infection, and the best day of the year for a vaccination campaign."""

import numpy as np

import coinfect_jax as cj

model = cj.build(
    compartments={"S": 60_000, "I": 50, "R": 40_000, "V": 0},
    diseases={"flu": ["I"]},
    parameters={"beta": 0.3, "gamma": 0.2, "waning": "1 / 300", "cover": 0.4, "day": 270},
    flows={
        "infection": "S -> I: beta * (1 + 0.3 * cos(2 * pi * t / 365)) * I / N",
        # Without a few cases from abroad, flu would fall below one person in summer.
        "imported": "S -> I: 1e-6",
        "recovery": "I -> R: gamma",
        "loss": "R, V -> S: waning",
    },
    events={"campaign": {"at": "day", "every": 365, "move": "S -> V: cover"}},
)

choices = {
    "no campaign": model.set(cover=0),
    "in April": model.set(day=90),
    "in October": model.set(day=275),
}
times = np.arange(0, 4 * 365, 3)
runs = {label: cj.simulate(each, times) for label, each in choices.items()}
for label, run in runs.items():
    cases = run.cumulative["infection"][-1]
    print(f"{label}: periodic R0 {cj.periodic_r0(run.model):.2f}, {cases:,.0f} cases")
cj.save_figure(cj.plot_runs(runs, "I", "S"), "results/gallery/seasonal_campaign.png")
