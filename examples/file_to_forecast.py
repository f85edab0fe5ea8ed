"""From an agency's file to a four-week forecast. The file has WHO's layout, and simulated numbers."""

from pathlib import Path

import coinfect_jax as cj

study = cj.build_study(
    model="covid",
    start="2020-01-01",
    end="2020-10-25",
    estimate={
        "beta_covid": {"prior": "lognormal(0.25, 0.5)", "every": 28, "walk": 0.15},
        "reported": "lognormal(0.02, 0.3)",
        "k": "lognormal(50, 1)",
    },
    observe={
        "cases": {
            "file": Path(__file__).parents[1] / "data/who_covid_weekly.csv",
            "where": {"Country": "Indonesia"},
            "from": "2020-03-15",
            "time": "Date_reported",
            "value": "New_cases",
            "kind": "incidence",
            "mean": "reported * covid_onset",
            "noise": "negative_binomial(k)",
        }
    },
)

posterior = cj.sample(study, progress=True)
print(posterior.forecast(28)[["end", "q05", "median", "q95"]])
cj.save_figure(posterior.plot(forecast=28), "results/gallery/file_to_forecast.png")
