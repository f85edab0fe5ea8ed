"""From a paper's printed equations to its results: TB with exogenous reinfection."""

import coinfect_jax as cj

model = cj.build(
    name="reinfection",
    time_unit="year",
    compartments={"S": 24_000, "E": 900, "I": 100, "T": 0},
    diseases={"tb": ["E", "I"]},
    parameters={"Lambda": 400, "mu": 0.016, "beta": 8, "k": 0.005, "r": 2, "p": 0.4, "sigma": 0.9},
    equations={
        "S": "Lambda - beta * S * I / N - mu * S",
        "E": "beta * (S + sigma * T) * I / N - p * beta * E * I / N - (mu + k) * E",
        "I": "p * beta * E * I / N + k * E - (mu + r) * I",
        "T": "r * I - sigma * beta * T * I / N - mu * T",
    },
)

print(cj.check_r0(model, "beta * k / ((mu + k) * (mu + r))"))
verdict = cj.prove(model).disease_free.verdict
print(f"R0 is {cj.r0(model):.2f}, and the claim that TB must die out is {verdict}.")

diagram = cj.bifurcation(model, "beta", 1, 11)
print(
    f"The bifurcation is {diagram.thresholds[0]['direction']}, with a fold at {diagram.folds[0]:.3f}."
)
cj.save_figure(diagram.plot("I", against="r0"), "results/gallery/printed_equations.png")
