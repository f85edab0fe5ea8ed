"""HIV with malaria: two models combined, and what their interaction costs."""

import coinfect_jax as cj

model = cj.combine(
    "hiv",
    "malaria",
    interactions={
        "malaria_infection": {"H": 1.5, "Z": 1.5},  # untreated HIV raises the risk of malaria
        "hiv_progression": {"I": 1.2},
    },
    infectiousness={"hiv": {"I": 1.3}},  # and malaria raises the viral load
)

analysis = cj.analyse(model)
for disease, r0 in analysis.r0_by_disease.items():
    print(f"{disease}: R0 {r0:.2f} alone, invasion number {analysis.invasion[disease]:.2f}")

found = cj.interaction_effects(model, until=5 * 365)
print(found.effects.query("interaction == 'all together'")[["outcome", "caused", "share"]])
cj.save_figure(found.plot(), "results/gallery/hiv_with_malaria.png")
