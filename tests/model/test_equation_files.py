"""`[equations]`, `pi` and `count(x)` in model files."""

import math
import tomllib
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import coinfect_jax as cj
from coinfect_jax.core.parsing import parse
from coinfect_jax.language.catalogue import builtin_path
from coinfect_jax.support.document import Location

PAPERS = {
    "nainggolan2024": """
        S = Lambda + phi*V - (theta + xi1 + xi2 + mu)*S
        V = theta*S - (phi + r1 + mu)*V
        I_C = xi1*S + omega*I_CT - (alpha*xi2 + t1 + delta + d1 + mu)*I_C
        I_T = xi2*S + eta*I_CT - (gamma*xi1 + rho + d2 + mu)*I_T
        I_CT = alpha*xi2*I_C + gamma*xi1*I_T - (omega + eta + psi + d3 + mu)*I_CT
        Q = delta*I_C - (tau + d4 + mu)*Q
        T = rho*I_T - (sigma + d5 + mu)*T
        R = r1*V + t1*I_C + tau*Q + sigma*T + psi*I_CT - mu*R""",
    "ludji2019": """
        S = A - lambda*S - gamma*S - mu*S
        V = gamma*S - lambda*epsilon*V - mu*V
        E1 = (1 - rho)*lambda*(S + b3*T) + epsilon*lambda*V - c*E1 - mu*E1
        E2 = c*n*E1 + alpha*E3 - b1*lambda*E2 - (r0 + mu)*E2
        E3 = c*(1 - n)*E1 - b2*lambda*E3 - (alpha + k + mu)*E3
        I = rho*lambda*S + b1*lambda*E2 + (b2*lambda + k)*E3 + rho*b3*lambda*T - (K + delta1 + mu)*I
        D_r = K*q*I - (r1 + delta2 + mu)*D_r
        D_p = K*(1 - q)*I - (r2 + delta3 + mu)*D_p
        T = r0*E2 + r1*D_r + r2*D_p - b3*lambda*T - mu*T""",
    "akanni2024": """
        S = (1 - (a + b))*Lambda - lambda_T*S - lambda_C*S - mu*S
        L_T = lambda_T*S - (mu + alpha + eta*lambda_C)*L_T
        I_T = alpha*L_T - (mu + delta_T + gamma + theta)*I_T
        L_C = lambda_C*S - (mu + chi + epsilon*lambda_T + psi)*L_C
        I_C = psi*L_C - (mu + delta_C + nu + varphi)*I_C
        L_TC = eta*lambda_C*L_T + epsilon*lambda_T*L_C - (mu + rho)*L_TC
        I_TC = rho*L_TC + theta*I_T + nu*I_C - (mu + delta_TC + tau)*I_TC
        T = gamma*I_T + varphi*I_C + tau*I_TC - (phi + mu)*T
        V = a*Lambda + b*Lambda - mu*V
        R = phi*T + chi*L_C - mu*R""",
    "inayaturohmat2022": """
        S = A - (beta_C + beta_T + mu)*S
        I_C = beta_C*S + alpha_T*I_TC - (beta_T + delta + mu + alpha_C + d_C)*I_C
        I_T = beta_T*S + alpha_C*I_TC - (beta_C + epsilon + mu + alpha_T + d_T)*I_T
        I_TC = beta_C*I_T + beta_T*I_C - (alpha_TC + mu + alpha_T + alpha_C + d_TC)*I_TC
        Q = delta*I_C - (alpha_Q + mu + d_C)*Q
        T = epsilon*I_T - (alpha_S + mu + d_T)*T
        R = alpha_C*I_C + alpha_T*I_T + alpha_Q*Q + alpha_S*T + alpha_TC*I_TC - mu*R""",
    "kaushik2025": """
        S = A*(1 - eta) + zeta1*T + zeta2*C + zeta3*B - beta0*S*T - beta1*S*C - mu*S - psi*S
        T = beta0*S*T - beta1*T*C - (zeta1 + mu + alpha1)*T
        C = beta1*S*C - beta0*C*T - (mu + alpha2 + zeta2)*C
        B = beta0*C*T + beta1*T*C - (mu + alpha3 + zeta3)*B
        V = psi*S - theta*V - mu*V""",
}
SIR = "S = Lambda - beta*S*I/N - mu*S; I = beta*S*I/N - (gamma + mu)*I; R = gamma*I - mu*R"


def equations(text):
    lines = [line.strip() for line in text.replace(";", "\n").splitlines() if line.strip()]
    return dict(line.split(" = ") for line in lines)


def typed(text, **more):
    """Each free name is a parameter, and the compartments that start with E, I or B are infected."""
    table = equations(text)
    names = {n for rate in table.values() for n in parse(rate, Location("test")).names()}
    free = names - {*table, "N", "t", "pi", *more.get("define", ())}
    tables = {
        "compartments": dict.fromkeys(table, 600 / len(table)),
        "diseases": {more.get("name", "flu"): [c for c in table if c[0] in "EIB"]},
        "parameters": {key: 0.05 + sum(map(ord, key)) % 37 / 100 for key in sorted(free)},
        "equations": table,
    }
    return cj.build(tables | more)


def noted(make, *arguments, **more):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return make(*arguments, **more), [str(each.message) for each in caught]


def check_field(model, text):
    """Against Python's own reading of the equations."""
    y = np.random.default_rng(0).uniform(1, 100, len(model.compartments))
    names = {"N": y.sum(), "t": 0, "cos": math.cos, **dict(zip(model.compartments, y, strict=True))}
    names |= {key: float(value) for key, value in model.parameters.items()}
    expected = [eval(rate, names) for rate in equations(text).values()]
    assert_allclose(model.vector_field(0.0, y), expected, rtol=1e-12)


@pytest.mark.parametrize("paper", PAPERS)
def test_a_paper_as_printed_is_its_built_in(paper):
    tables = tomllib.loads(builtin_path(paper).read_text("utf-8"))
    del tables["flows"]
    model, built_in = cj.build(tables, equations=equations(PAPERS[paper])), cj.load(paper)
    y = np.random.default_rng(0).uniform(1, 1e4, len(model.compartments))
    assert_allclose(model.vector_field(0.0, y), built_in.vector_field(0.0, y), rtol=1e-11)
    assert float(cj.r0(model)) == pytest.approx(float(cj.r0(built_in)), rel=1e-9)
    ends = [{(a.source, a.target) for a in m.diagram.arrows} for m in (model, built_in)]
    assert ends[0] == ends[1] and not model.diagram.signed


def test_flows_are_named_by_their_ends_and_can_be_written_out(tmp_path):
    model = typed(SIR, new_infections=["S_to_I"])
    assert set(model.flows) == {"into_S", "S_to_I", "I_to_R", "out_of_S", "out_of_I", "out_of_R"}
    (tmp_path / "m.toml").write_text(model.to_toml())
    check_field(cj.load(tmp_path / "m.toml"), SIR)


@pytest.mark.parametrize(
    "text",
    [
        SIR.replace("Lambda", "mu*N"),
        SIR.replace("Lambda", "mu*(R + S + I)"),
        SIR.replace("beta", "beta*(1 + 0.5*cos(t + 3))"),  # one term alone is negative
        SIR + "; C = beta*S*I/N; C2 = Lambda; C3 = rho*gamma*I",
        "S = -beta*S*I; I = beta*S*I - alpha*I; D = f*alpha*I",
        "S = mu*(N - p*I) - beta*S*I - mu*S; E = p*mu*I + beta*S*I - (k + mu)*E; I = k*E - mu*I",
        "S = b - p*b*I/N - beta*S*I - mu*S; I = p*b*I/N + beta*S*I - mu*I",
        "S = Lambda - beta*S*B - mu*S; I = beta*S*B - delta*I; B = n*delta*I - c*B",
        "S = -a*b*S*Iv/N + r*I; I = a*b*S*Iv/N - r*I; Sv = m*(Sv + Iv) - a*c*Sv*I/N - m*Sv; Iv = a*c*Sv*I/N - m*Iv",
        "I = a*b*m*Iv*(1000 - I) - r*I; Iv = a*c*I*(1000 - Iv) - mu*Iv",
        "S = r*S - r*S*S - beta*S*I; I = beta*S*I - d*I",
    ],
)
def test_sound_equations_get_no_warning(text):
    model = typed(text, populations={})
    check_field(model, text)
    assert not model.diagram.signed


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("R = gamma*I", "R = gamma1*I", ['equation "R"', 'equation "I" loses "gamma * I"']),
        ("R = gamma*I", "R = 2*gamma*I", ['equation "R"', 'equation "I"']),
        ("R = gamma*I", "R = gamma*S", ['equation "R"', 'equation "I"']),
        ("I = beta*S*I/N", "I = beta*S*I", ['equation "I"', 'equation "S"']),
        ("I = beta*S*I/N", "I = alpha*S*I/N", ['equation "I"', 'equation "S"']),
        ("- beta*S*I/N", "+ beta*S*I/N", ['equation "S": it gains', 'equation "I"', "sign"]),
        ("(gamma + mu)*I", "mu*I + gamma*I", ['equation "I": it gains', 'equation "R"', "sign"]),
        ("R = gamma*I", "R = -gamma*I", ['equation "R"', "below zero"]),
        ("- mu*R", "- mu*I", ['equation "R"', "below zero"]),
    ],
)
def test_a_misprint_is_kept_and_warned_of(right, wrong, words):
    text = SIR.replace(right, wrong)
    model, (message,) = noted(typed, text)
    assert all(word in message for word in words), message
    assert model.diagram.signed == ("below zero" in words)
    check_field(model, text)


def test_superinfection_is_told_from_a_conversion_with_the_same_ends():
    text = """S = mu*N - b1*S*I1/N - b2*S*I2/N - mu*S
        I1 = b1*S*I1/N + back*I2 + k*I1*I2/N - (on + mu)*I1
        I2 = b2*S*I2/N + on*I1 - back*I2 - k*I1*I2/N - mu*I2"""
    model = typed(text, diseases={"a": ["I1"], "b": ["I2"]})
    p = {key: float(value) for key, value in model.parameters.items()}
    leaving = [[p["on"] + p["mu"], -p["back"]], [-p["on"], p["back"] + p["mu"]]]
    expected = np.linalg.eigvals(np.diag([p["b1"], p["b2"]]) @ np.linalg.inv(leaving)).max()
    assert float(cj.r0(model)) == pytest.approx(expected)


def test_an_unpaired_infection_still_counts_for_r0():
    model, _ = noted(typed, SIR.replace("I = beta*", "I = beta2*"))
    p = {key: float(value) for key, value in model.parameters.items()}
    assert float(cj.r0(model)) == pytest.approx(p["beta2"] / (p["gamma"] + p["mu"]))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"equations": {"S": "-S"}}, 'no equation for "I"'),
        ({"equations": {"S": 0, "I": 0, "R": 0}}, 'equation "R": unknown compartment'),
        ({"equations": {"S": 0, "I": 0}, "flows": {}}, "has both"),
        ({"equations": {"S": "-b*S", "I": 0}}, 'equation "S": unknown name "b"'),
        ({"equations": {"S": "-S", "I": "S"}, "parameters": {"S_to_I": 1}}, "has this name"),
        ({"equations": {"S": 0, "I": "I(t - 5)"}}, "true delay.*stages"),
        ({"equations": {"S": 0, "I": "-I(t)"}}, r"write I without \(t\)"),
        ({"flows": {"a": "S -> I: x"}, "define": {"x": "count(1)"}}, "arrow's sources"),
        ({"flows": {"a": "S -> I: count(count(1))"}}, "inside another"),
        ({"flows": {"a": "S -> I: x"}, "parameters": {"pi": 1, "x": "2*pi"}}, "model's names"),
    ],
)
def test_mistakes(tables, message):
    with pytest.raises(cj.InputError, match=message):
        cj.build(tables, compartments={"S": 9, "I": 1})


def test_pi_is_defined_only_where_it_is_used_and_free():
    def model(rate, name="m", **parameters):
        flows = {f"f{name}": f"S -> I: {rate}"}
        return cj.build(
            name=name, compartments={"S": 1, "I": 0}, flows=flows, parameters=parameters
        )

    assert "pi" not in model("1").diagram.defined
    circle, own = model("pi * w", "a", w="2 * pi"), model("pi", "b", pi=3)
    assert list(circle.parameters) == ["w"]
    assert circle.vector_field(0.0, np.array([1.0, 0]))[1] == pytest.approx(2 * math.pi**2)
    both = cj.combine(circle, own)
    assert_allclose(both.vector_field(0.0, both.initial_state())[1:3], [3, 2 * math.pi**2])
    study = {
        "until": 1,
        "estimate": {"w": "uniform(0, 4 * pi)"},
        "outcomes": {"x": "final(pi * I)"},
    }
    prior = cj.build_study(study, model=model("w", w=1)).unknowns[0].prior
    assert prior.support == (0, 4 * math.pi)
    with pytest.raises(cj.InputError, match="model's names"):
        cj.build_study(study, model=model("w", w=1, pi=2))


def test_count_moves_so_many_people_until_the_sources_empty():
    model = cj.build(
        time_unit="week",
        compartments={"S": 600, "R": 300, "V": 0, "X": 0},
        parameters={"doses": 200},
        flows={"jab": "S, R -> V: 0.5 * count(doses)", "arrive": "-> X: count(doses)"},
    )

    def field(t, y):
        rate = 0.5 * 200 / max(y[0] + y[1], 200 * 0.1 / 7)
        return [-rate * y[0], -rate * y[1], rate * (y[0] + y[1]), 200]

    times = [0, 3, 9, 12]
    expected = solve_ivp(field, (0, 12), [600, 300, 0, 0], t_eval=times, rtol=1e-10, atol=1e-10).y.T
    assert_allclose(expected[1], [400, 200, 300, 600])
    assert_allclose(cj.simulate(model, np.array(times, float)).states, expected, atol=1e-3)


def test_count_in_a_combined_file_and_in_its_parts():
    tables = {"compartments": {"U": 400, "W": 200}, "flows": {"jab": "U -> W: count(8)"}}
    first = typed("S = 0; I = 0", name="a")
    both = cj.combine(first, cj.build(tables), flows={"more": "S_W, I_W ->: count(2)"})
    assert_allclose(both.vector_field(0.0, both.initial_state()), [-4, 3, -4, 3])


def population_change(model):
    return float(model.vector_field(0.0, model.initial_state()).sum())


OTHER = "U = Lambda - b*U*I2/N - mu*U + g*I2; I2 = b*U*I2/N - (g + alpha + mu)*I2"


@pytest.mark.parametrize("as_flows", [False, True])
def test_combined_equations_are_born_and_die_once(as_flows):
    first, second = typed(SIR, name="a"), typed(OTHER, name="b")
    p = {key: float(value) for key, value in second.parameters.items()}
    if as_flows:
        flows = {
            "born": "-> U: Lambda",
            "hdeath": "* ->: mu",
            "fatal": "I2 ->: alpha",
            "cure": "I2 -> U: g",
        }
        second = cj.build(compartments={"U": 300, "I2": 300}, parameters=p, flows=flows)
    expected = p["Lambda"] - p["mu"] * 600 - p["alpha"] * 300
    for both in cj.combine(first, second), cj.combine(second, first):
        assert population_change(both) == pytest.approx(expected)
        assert ("hdeath" if as_flows else "death") in both.flows
    third = cj.build(name="c", compartments={"X": 600}, parameters=p, flows={"d": "* ->: mu"})
    assert population_change(cj.combine(both, third)) == pytest.approx(expected)


def test_combined_equations_keep_their_own_imports():
    parts = [typed(f"S{i} = 0; I{i} = k", name=f"m{i}") for i in (1, 2)]
    both = cj.combine(parts)
    assert population_change(both) == pytest.approx(2 * population_change(parts[0]))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (OTHER.replace("mu", "d"), "sum of their rates"),
        (OTHER.replace("Lambda", "A"), "births .* added up"),
        (OTHER + "; D = alpha*I2", "no one rate of death"),
    ],
)
def test_demography_that_cannot_be_shared_is_warned_of(other, message):
    with pytest.warns(cj.CoinfectWarning, match=message):
        cj.combine(typed(SIR, name="a"), typed(other, name="b"))


def test_a_drain_cannot_be_combined():
    with pytest.raises(cj.InputError, match="not in proportion to U"):
        cj.combine(typed(SIR, name="a"), typed("U = -k; I2 = k", name="b", signed=True))


def test_the_error_for_an_emptied_compartment_advises_count(shared, tmp_path):
    path, times = shared / "faults/models/doses.toml", np.array([0.0, 200])
    with pytest.raises(cj.ComputationError, match=r"count\(doses\)"):
        cj.simulate(cj.load(path), times)
    (tmp_path / "m.toml").write_text(path.read_text().replace("min(doses / S, 10)", "count(doses)"))
    assert cj.simulate(cj.load(tmp_path / "m.toml"), times).states[-1, 3] == pytest.approx(
        99_540, abs=5
    )
