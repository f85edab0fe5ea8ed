import re
import warnings

import numpy as np
import pandas as pd
import pytest
from sbml_support import sbml_text
from scipy import stats
from support import sir, sir_by_scipy, write

import coinfect_jax as cj

pytest.importorskip("petab")


def problem(shared, name):
    return next((shared / "data/petab").glob(f"{name}*/*.yaml"))


@pytest.mark.parametrize(
    ("name", "value"), [("Bertozzi", 158.864268), ("Rahman", 21.153490), ("Giordano", 287.627761)]
)
def test_the_benchmark_problems_at_their_nominal_values(name, value, shared):
    fit = cj.fit(cj.load_study(problem(shared, name)), evaluate=True)
    assert fit.negative_log_likelihood == pytest.approx(value, rel=1e-6)
    theirs = pd.read_csv(next(problem(shared, name).parent.glob("simul*.tsv")), sep="\t")
    both = fit.fitted.merge(theirs, left_on=["series", "end"], right_on=["observableId", "time"])
    assert len(both) == len(fit.fitted)
    assert both["expected"].to_numpy() == pytest.approx(
        both["simulation"].to_numpy(), rel=1e-5, abs=1e-14
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning")
@pytest.mark.parametrize(("name", "best"), [("Bertozzi", 158.864263), ("Rahman", 21.153486)])
def test_random_starts_reach_the_best_known(name, best, shared):
    fit = cj.fit(cj.load_study(problem(shared, name)), random_starts=True)
    assert fit.converged and fit.negative_log_likelihood == pytest.approx(best, abs=0.1)


FILES = {
    "parameters": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|objectivePriorType|objectivePriorParameters
gamma|log10|0.01|1|0.25|1|parameterScaleNormal|-0.7;0.2
fast|lin|0.1|2|0.8|1|logNormal|0;1
share|log|0.01|1|0.3|1||
sd|lin|0|9|0.1|0||
""",
    "conditions": "conditionId|beta|I\na|0.5|\nb|fast|30\n",
    "observables": """observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution
ill|observableParameter1_ill * I|noiseParameter1_ill|log10|normal
well|log10(R + time)|0.1 * well|lin|laplace
""",
    "measurements": """observableId|simulationConditionId|measurement|time|observableParameters|noiseParameters|preequilibrationConditionId
ill|a|50|10|share|sd|
ill|b|200|5|0.5|0.2|
ill|a|12|5|share|sd|
well|b|3.5|20|||
""",
}
YAML = """format_version: 1
parameter_file: parameters.tsv
problems:
- {condition_files: [conditions.tsv], measurement_files: [measurements.tsv], observable_files: [observables.tsv], sbml_files: [m.xml]}
"""


def handmade(folder, old="", new=""):
    write(folder / "m.xml", cj.to_sbml(sir()))
    for name, text in FILES.items():
        write(folder / f"{name}.tsv", text.replace(old, new).replace("|", "\t"))
    return write(folder / "problem.yaml", YAML.replace(old, new))


def test_conditions_overrides_transformations_and_priors(tmp_path):
    study = cj.load_study(handmade(tmp_path))
    a, b = sir_by_scipy([5, 10], 0.5, 0.25), sir_by_scipy([5, 20], 0.8, 0.25, (9970, 30, 0))
    seen, means, well = (
        np.array([12, 50, 200]),
        np.r_[0.3 * a[:, 1], 0.5 * b[0, 1]],
        np.log10(b[1, 2] + 20),
    )
    likelihood = stats.norm.logpdf(np.log10(seen), np.log10(means), [0.1, 0.1, 0.2]) - np.log(
        seen * np.log(10)
    )
    total = likelihood.sum() + stats.laplace.logpdf(3.5, well, 0.1 * well)
    assert cj.fit(study, evaluate=True).negative_log_likelihood == pytest.approx(-total, rel=1e-6)
    points = [{"gamma": 0.25, "fast": 0.8, "share": 0.3}, {"gamma": 0.1, "fast": 1.5, "share": 0.9}]
    ours = [float(study.problem.log_prior(point, for_mode=True)) for point in points]
    theirs = [
        stats.norm.logpdf(np.log10(p["gamma"]), -0.7, 0.2) + stats.lognorm.logpdf(p["fast"], 1)
        for p in points
    ]
    assert np.diff(ours) == pytest.approx(np.diff(theirs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning")
def test_every_command_takes_a_problem(tmp_path, coinfect):
    for command, result in (
        ("sample", "posterior.nc"),
        ("profile", "profiles.json"),
        ("run", "report.html"),
    ):
        assert coinfect(command, handmade(tmp_path), "--out", tmp_path / "out").status == 0
        assert (tmp_path / "out" / result).exists()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("3.5|20|||", "3.5|20|||c", 'unknown preequilibrationConditionId "c"'),
        ("3.5|20", "3.5|inf", "steady-state"),
        ("format_version: 1", "format_version: 2.0.0", "version 2"),
        ("logNormal", "cauchy", '"cauchy"'),
        ("|share|sd", "|shar|sd", 'Did you mean "share"'),
        ("log10(R", "log10(Q", 'unknown name "Q"'),
        ("|0.5|0.2|", "|0.5||", "noiseParameter1_ill"),
    ],
)
def test_refusals_name_the_cause(old, new, named, tmp_path, coinfect):
    done = coinfect("fit", handmade(tmp_path, old, new), "--out", tmp_path / "out")
    assert done.status == 2 and named in done.err


def test_a_table_may_define_n_where_the_model_does_not(tmp_path):
    path = handmade(tmp_path, "sd", "N")
    write(tmp_path / "m.xml", re.sub(r"\bN\b", "everyone", cj.to_sbml(sir())))
    assert cj.load_study(path).model.parameters["N"] == 0.1


def decay(folder, *, rate="k", table="s=1", conditions="conditionId;a;b", formula="A", more=""):
    """A(0) = 10 decays at `rate`, and y is measured at time 2 in the conditions a and b.

    `table` has the estimated parameters, `more` the observableParameters, and `;` ends a row.
    """
    model = sbml_text(
        species={"A": 10, "B": 0.25},
        parameters={rate: 1, "slow": 0.1, "twice": None}
        | ({"bare": None} if "bare" in conditions else {}),
        assignments={"twice": "2 * slow"},
        reactions={"loss": ("A", "", f"{rate} * A")},
    )
    rows = [f"{entry.replace('=', '|lin|0|20|')}|1" for entry in table.split()]
    files = {
        "parameters": ";".join(
            ["parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate", *rows]
        ),
        "conditions": conditions,
        "observables": f"observableId|observableFormula|noiseFormula;y|{formula}|s",
        "measurements": "observableId|simulationConditionId|measurement|time|observableParameters;"
        f"y|a|5|2|{more};y|b|5|2|{more}",
    }
    write(folder / "m.xml", model)
    for name, text in files.items():
        write(folder / f"{name}.tsv", text.replace("|", "\t").replace(";", "\n") + "\n")
    return write(folder / "problem.yaml", YAML)


def fails_lint(path):
    import petab.v1 as petab

    with warnings.catch_warnings(action="ignore"):  # of its own use of pandas
        return petab.lint_problem(petab.Problem.from_yaml(path))


def predicted(path):
    study = cj.load_study(path)
    return np.concatenate(study.problem.predict(study.starting_values).means)


def left(*rates):
    return 10 * np.exp(-2 * np.array(rates))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"rate": "run", "table": "s=1 run=0.3"}, left(0.3, 0.3)),
        ({"rate": "time", "conditions": "conditionId|time;a|0.3;b|"}, left(0.3, 1)),
        (
            {"rate": "t", "table": "s=1 t=0.3 run=2 N=3", "formula": "A + t + run * N + time"},
            left(0.3, 0.3) + 8.3,
        ),
        ({"conditions": "conditionId|k|slow;a|slow|0.4;b|slow|"}, left(0.4, 0.1)),
        ({"conditions": "conditionId|k;a|twice;b|B", "table": "s=1 slow=0.2"}, left(0.4, 0.25)),
        (
            {"conditions": "conditionId|k|A;a|0.5|twice;b||", "formula": "loss"},
            left(0.5, 1) * [0.5 * 0.02, 1],
        ),
        (
            {
                "conditions": "conditionId|slow|t;a|3|twice;b||1",
                "formula": "observableParameter1_y + t",
                "more": "slow",
            },
            [9, 1.1],
        ),
    ],
)
def test_problems_that_pass_lint_predict_their_closed_form(changes, expected, tmp_path):
    path = decay(tmp_path, **changes)
    assert not fails_lint(path)
    assert predicted(path) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("given", ["run", "run.sbml"])
def test_set_reaches_a_parameter_with_a_reserved_name(given, tmp_path):
    study = cj.load_study(decay(tmp_path, rate="run", table="s=1 run=0.3"), set={given: 0.7})
    assert study.model.parameters["run.sbml"] == 0.7


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"conditions": "conditionId|K;a|1;b|2"}, 'conditions.tsv.*"K". Did you mean "k"'),
        ({"conditions": "conditionId|K;a|;b|;unused|2"}, 'column "K"'),
        ({"conditions": "conditionId|N;a|1;b|2"}, 'column "N"'),
        ({"conditions": "conditionId|loss;a|1;b|2"}, 'sets "loss"'),
        ({"conditions": "conditionId|k;a|1;b|1;unused|slw"}, 'row 4.*Did you mean "slow"'),
        ({"table": "s=1 K=2"}, 'parameters.tsv, row 3.*Did you mean "k"'),
        ({"table": "s=1 t=2"}, 'parameter "t"'),
        ({"table": "s=1 k=2", "conditions": "conditionId|k;a|1;b|"}, 'also sets "k"'),
        ({"formula": "A / N"}, 'name "N"'),
        ({"formula": "A * t"}, 'The time is called "time"'),
        ({"formula": "A|s;unmeasured|Q"}, 'row 3.*name "Q"'),
        ({"formula": "observableParameter1_z", "more": "2"}, 'end in "_y"'),
        ({"formula": "observableParameter1_y", "more": "slow"}, 'parameter "slow"'),
        ({"more": "2"}, 'no formula uses "observableParameter1_y"'),
    ],
)
def test_names_that_match_nothing_are_refused_as_by_lint(changes, named, tmp_path):
    path = decay(tmp_path, **changes)
    assert fails_lint(path)
    with pytest.raises(cj.InputError, match=named):
        cj.load_study(path)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"conditions": "conditionId|bare;a|1;b|"}, 'row 3: "bare" has no value'),
        ({"conditions": "conditionId|c;a|;b|1", "formula": "c * A"}, 'row 2: "c" has no value'),
        ({"conditions": "conditionId|k|slow;a|slow|k;b||"}, "set from each other"),
    ],
)
def test_a_condition_that_leaves_a_value_open_is_refused(changes, named, tmp_path):
    with pytest.raises(cj.InputError, match=named):
        cj.load_study(decay(tmp_path, **changes))
