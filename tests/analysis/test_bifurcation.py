import json

import numpy as np
import pytest
from scipy.optimize import brentq
from support import sir

import coinfect_jax as cj


@pytest.mark.parametrize(
    ("paper", "low", "high"),
    [("ludji2019", 1, 150), pytest.param("akanni2024", 0.01, 1, marks=pytest.mark.slow)],
)
def test_the_papers(paper, low, high, expected, coinfect):
    for case in expected[paper]["bifurcations"]:
        changes = [part for k, v in case["set"].items() for part in ("--set", f"{k}={v}")]
        done = coinfect(
            "bifurcation",
            paper,
            "--parameter",
            case["parameter"],
            "--from",
            low,
            "--to",
            high,
            "--json",
            *changes,
        )
        result = json.loads(done.out)
        (threshold,) = result["thresholds"]
        assert threshold["value"] == pytest.approx(case["threshold"], rel=1e-8)
        assert threshold["direction"] == case["direction"] and threshold["b"] > 0
        assert result["folds"] == pytest.approx([case["fold"]] if "fold" in case else [], rel=1e-7)
        assert len(result["branches"]) == 2 and "Warning" not in done.err


def sis(infection="beta * I / N", cure="0.2"):
    return cj.build(
        compartments={"S": 990, "I": 10},
        diseases={"flu": ["I"]},
        parameters={"beta": 0.5},
        flows={"infection": f"S -> I: {infection}", "cure": f"I -> S: {cure}"},
    )


def test_a_and_b_and_the_fold_in_closed_form():
    """With i = I / N, i' = beta i (1 + 3 i)(1 - i) - 0.2 i, and w = (-1, 1) / sqrt(2)."""
    result = cj.bifurcation(sis("beta * I / N * (1 + 3 * I / N)"), "beta", 0, 1)
    assert result.thresholds == [
        pytest.approx({"value": 0.2, "direction": "backward", "a": 0.8 / 1000 / np.sqrt(2), "b": 1})
    ]
    assert result.folds == pytest.approx([0.15], rel=1e-8)
    branch = result.branches[1]
    share = np.array(branch["state"]["I"]) / 1000
    assert np.array(branch["values"]) * (1 + 3 * share) * (1 - share) == pytest.approx(0.2)
    away = np.abs(share - 1 / 3) > 1e-4
    assert (np.array(branch["stable"]) == (share > 1 / 3))[away].all()
    assert {line.get_linestyle() for line in result.plot().axes[0].lines} >= {"-", "--"}


def test_a_closed_epidemic_has_a_threshold_but_no_branch():
    result = cj.bifurcation(sir(), "beta", 0.1, 1)
    assert result.thresholds[0]["direction"] is None and len(result.branches) == 1


def test_hopf_points_of_three_stages_of_immunity():
    """Hethcote, Stech and van den Driessche (1981). The reference uses a Jacobian written by hand."""
    model = cj.build(
        compartments={"S": 0.99, "I": 0.01, "A": 0, "B": 0, "C": 0},
        diseases={"flu": ["I"]},
        parameters={"beta": 3, "e": 0.001},
        flows={
            "infection": "S -> I: beta * I",
            "cure": "I -> A: 1",
            "wane": ["A -> B: e", "B -> C: e", "C -> S: e"],
        },
    )

    def growth(beta, e=0.001):
        force = beta * (1 - 1 / beta) / (1 + 3 / e)
        return np.linalg.eigvals(
            [[-force] * 4, [1, -e, 0, 0], [0, e, -e, 0], [0, 0, e, -e]]
        ).real.max()

    grid = 1 + np.geomspace(1e-5, 1, 3000)
    signs = np.sign([growth(beta) for beta in grid])
    wanted = [brentq(growth, grid[i], grid[i + 1]) for i in np.flatnonzero(np.diff(signs))]
    assert len(wanted) == 2
    assert cj.bifurcation(model, "beta", 0.5, 2).hopf == pytest.approx(wanted, rel=1e-7)


def test_a_second_disease_invades_where_its_invasion_number_is_1():
    model = cj.load("kaushik2025")
    result = cj.bifurcation(model, "beta1", 1e-6, 1e-5)
    entry = next(i for i in result.invasions if i["residents"] == ("tb",))
    assert cj.analyse(model.set(beta1=entry["value"])).invasion["covid"] == pytest.approx(
        1, rel=1e-7
    )
    assert ("covid", "tb") in [branch["diseases"] for branch in result.branches]
