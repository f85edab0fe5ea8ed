"""An age-structured sweep: which parameters decide how many of the old are infected?"""

import coinfect_jax as cj

model = cj.build(
    groups={
        "names": ["children", "adults", "old"],
        "contacts": [[10, 6, 1], [2, 9, 1], [1, 3, 3]],  # a day, by someone in the row's group
    },
    compartments={"S": [20_000, 60_000, 20_000], "E": 0, "I": [0, 10, 0], "R": 0},
    diseases={"flu": ["E", "I"]},
    parameters={"q": 0.035, "sigma": 0.5, "gamma": 0.25, "shielding": 0.2, "is_old": [0, 0, 1]},
    flows={
        "infection": "S -> E: q * (1 - shielding * is_old) * mix(I / N)",
        "onset": "E -> I: sigma",
        "recovery": "I -> R: gamma",
    },
)
study = cj.build_study(
    model=model,
    until=300,
    outcomes={"old_infected": "total(infection[old])"},
    sweep={
        "design": "lhs",
        "runs": 20_000,
        "vary": {"q": [0.03, 0.05], "sigma": [0.3, 1], "gamma": [0.2, 0.3], "shielding": [0, 0.6]},
    },
)

sweep = cj.sweep_study(study)
print(sweep.to_pandas()[["parameter", "prcc"]])
cj.save_figure(sweep.plot(), "results/gallery/age_sweep.png")
