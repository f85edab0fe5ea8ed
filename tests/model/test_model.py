import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIR, assert_near_peak, sir, sir_by_scipy, write

import coinfect_jax as cj


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('R: gamma"', 'R: gama"', 'flow "recovery": unknown name "gama". Did you mean "gamma"?'),
        ("I -> R", "I -> Q", 'unknown compartment "Q"'),
        ("[parameters]", "[paramters]", 'Did you mean "parameters"?'),
        ("beta = 0.5", "beta = { valeu = 0.5, range = [0, 1] }", 'Did you mean "value"?'),
        ("beta = 0.5", "beta = { valeu = 0.5 }", 'Did you mean "value"?'),
        ("beta = 0.5", "beta = 0.5\nbeta = 1", "used twice"),
        ("beta = 0.5", "beta = 0.5\nR = 1", "used twice"),
        ("beta = 0.5", "beta = 0.5\nt = 1", "is the time"),
        ("beta = 0.5", "beta = -0.5", "is negative"),
        ("beta = 0.5", "beta = nan", "finite"),
        ("beta = 0.5", "beta = true", "expected a number"),
        ("beta = 0.5", "beta = [1, 2]", "[groups]"),
        ("beta = 0.5", "beta = 0,5", "decimal point"),
        ("beta = 0.5", 'beta = "2 * gamma"', "belongs in [define]"),
        ("beta = 0.5", "beta = { value = 1, range = [2, 1] }", "must be below"),
        ("beta = 0.5", "beta = { times = [0, 9], values = [1, -1] }", "negative at t = 9"),
        ("beta = 0.5", "beta = { times = [9, 0], values = [1, 2] }", "must increase"),
        ("beta = 0.5", "beta = { times = [0], values = [1, 2] }", "one value for each time"),
        ("beta = 0.5", 'beta = { times = [0], values = ["I"] }', "must be constant"),
        ("I = 10", "I = -10", 'compartment "I": its initial value is -10'),
        ("I = 10", "I = 20000", 'compartment "S": its initial value is -10000'),
        ("I = 10", 'I = "S"', "a cycle"),
        ("[flows]", '[define]\na = "b"\nb = "2 * a"\n[flows]', "a cycle"),
        ("I -> R: gamma", "I -> R", "source -> target: rate"),
        ("I -> R: gamma", "I -> I: gamma", "to itself"),
        ("I -> R: gamma", "I -> R: gamma.real", "unknown name"),
        ("I -> R: gamma", "I -> R: infection", "is a flow"),
        ("I -> R: gamma", "I -> R: gamma / R", "not a finite number"),
        ('["I"]', '["E"]', 'disease "flu": unknown compartment'),
        ('"day"', '"fortnight"', "time_unit"),
        ('name = "sir"', "format = 2", "Upgrade"),
    ],
)
def test_bad_model_is_refused_before_anything_compiles(
    old, new, message, tmp_path, coinfect, compilations
):
    path = write(tmp_path / "model.toml", SIR.replace(old, new))
    status, out, err = coinfect("simulate", path, "--until", 10, "--every", 1)
    assert (status, out, compilations) == (2, "", [])
    assert "model.toml" in err and message in err


def test_error_shows_the_line(tmp_path):
    with pytest.raises(cj.InputError, match='line 19: recovery = "I -> R: gama"'):
        cj.load(write(tmp_path / "m.toml", SIR.replace("R: gamma", "R: gama")))


def test_negative_rate_is_found_when_no_one_is_infected_yet():
    with pytest.raises(cj.InputError, match="negative"):
        sir(compartments={"I": 0}, parameters={"beta": -1})


def test_names_mean_only_what_the_file_says():
    model = cj.build(
        compartments={"E": 1, "I": 0},
        parameters={"lambda": 2, "pi": 3, "β": 5, "N": 7, "exp": 11},
        flows={"onset": "E -> I: lambda * pi * β * N * exp * exp(0)"},
    )
    assert model.vector_field(0.0, model.initial_state()).tolist() == [-2310, 2310]


def test_arrow_forms():
    model = cj.build(
        compartments={"A": 1, "B": 10, "C": 100},
        flows={"birth": "-> A: 5", "death": "* ->: 1", "both": ["A, B -> C: 2", "C -> A: t"]},
    )
    assert model.vector_field(3.0, model.initial_state()).tolist() == [302, -30, -378]


def test_leaves_are_the_parameter_values():
    model = sir()
    assert isinstance(model, eqx.Module)
    assert sorted(map(float, jax.tree.leaves(model))) == [0.2, 0.5, 10000]
    assert pickle.loads(pickle.dumps(model)).diagram == model.diagram


def test_set_returns_a_new_model_and_initial_values_follow():
    model = sir()
    assert model.set(population=100, I=1).initial_state().tolist() == [99, 1, 0]
    assert model.set(I=1).set(I="population / 2").initial_state().tolist() == [5000, 5000, 0]
    assert model.initial_state().tolist() == [9990, 10, 0]
    with pytest.raises(cj.InputError, match='Did you mean "beta"'):
        model.set(bta=1)
    with pytest.raises(cj.InputError, match='after setting "gamma"'):
        model.set(gamma=-1)


def test_a_long_chain_of_definitions():
    chain = {f"x{i}": f"x{i + 1} + 1" for i in range(2000)} | {"x2000": "0"}
    model = cj.build(compartments={"A": "x0"}, define=chain, flows={"f": "A ->: x0"})
    assert model.initial_state().tolist() == [2000]


def test_vector_field_goes_into_diffrax():
    model, times = sir(), np.linspace(0, 50, 6)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(model.vector_field),
        diffrax.Dopri5(),
        0.0,
        50.0,
        0.1,
        model.initial_state(),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-9, 1e-9),
    )
    assert_near_peak(solution.ys, sir_by_scipy(times)[:, :3], 1e-6)


class Contact(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, v):
        return v.beta * jax.nn.sigmoid(self.network(jnp.stack([v["I"] / v.N]))) * v.I / v.N


def test_a_rate_may_be_a_network_and_gradients_reach_its_weights():
    network = eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    model = sir(flows={"infection": ("S -> I", Contact(network))})

    def final(model):
        return cj.simulate(model, [0, 30], mode="reverse")["R"][-1]

    gradient = jax.grad(final)(model)
    leaves, tree = jax.tree.flatten(model)
    direction = [jnp.ones_like(x) * (x.ndim > 0) for x in leaves]
    up, down = (
        final(tree.unflatten([x + h * d for x, d in zip(leaves, direction, strict=True)]))
        for h in (1e-5, -1e-5)
    )
    slope = sum(g.sum() for g in jax.tree.leaves(gradient) if g.ndim)
    assert slope != 0 and slope == pytest.approx(float(up - down) / 2e-5, rel=1e-4)
    share = float(jax.nn.sigmoid(network(jnp.zeros(1))))
    assert cj.r0(model) == pytest.approx(2.5 * share)


def test_a_scaled_schedule_keeps_its_factor_wherever_it_is_written(tmp_path):
    schedule = cj.Schedule([0, 10], [0.4, "gamma"]).scaled(3.0)
    model = sir().set(beta=schedule)
    other = cj.build(name="b", compartments={"U": 10000, "V": 0}, flows={"move": "U -> V: 0.1"})
    for copy in (
        cj.load(write(tmp_path / "m.toml", model.to_toml())),
        cj.load(write(tmp_path / "m.xml", cj.to_sbml(model))),
        cj.combine(model, other),
    ):
        assert [cj.r0(copy, at=t) for t in (5, 15)] == pytest.approx([6, 3])
