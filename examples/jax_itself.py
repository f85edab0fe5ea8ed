"""JAX itself: your own grad and vmap, your own NumPyro model, and a neural rate trained with optax."""

import coinfect_jax as cj  # isort: skip  # first, since it turns on double precision

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
import optax
from numpyro import distributions, infer

days = jnp.arange(0.0, 81, 4)


def sir(rate: object) -> cj.Model:
    return cj.build(
        compartments={"S": 9990, "I": 10, "R": 0},
        diseases={"flu": ["I"]},
        parameters={"beta": 0.5},
        flows={"infection": ("S -> I", rate), "recovery": "I -> R: 0.2"},
    )


# The truth: people grow careful as more are ill.
truth = sir("beta / (1 + 20 * I / N) * I / N")
counts = jax.random.poisson(jax.random.key(0), cj.simulate(truth, days)["I"])


def final_size(beta: jax.Array) -> jax.Array:
    return cj.simulate(truth.set(beta=beta), days, mode="reverse")["R"][-1]


print("d(final size)/d(beta):", jax.vmap(jax.grad(final_size))(jnp.array([0.4, 0.5, 0.6])).round())


def own_model() -> None:
    beta = numpyro.sample("beta", distributions.LogNormal(jnp.log(0.4), 0.3))
    ill = cj.simulate(truth.set(beta=beta), days, rtol=1e-6, mode="reverse")["I"]
    numpyro.sample("counts", distributions.Poisson(ill), obs=counts)


kernel = infer.NUTS(own_model, init_strategy=infer.init_to_median)
chains = infer.MCMC(kernel, num_warmup=200, num_samples=300, progress_bar=False)
chains.run(jax.random.key(1))
print(f"beta: {chains.get_samples()['beta'].mean():.3f}")


class NeuralRate(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, v: object) -> jax.Array:
        share = v.I / v.N
        return jax.nn.softplus(self.network(20 * share)) * share


def loss(model: cj.Model) -> jax.Array:
    ill = cj.simulate(model, days, rtol=1e-5, mode="reverse")["I"]
    return jnp.mean((jnp.log1p(ill) - jnp.log1p(counts)) ** 2)


@jax.jit
def step(model: cj.Model, state: optax.OptState) -> tuple[cj.Model, optax.OptState]:
    updates, state = optimiser.update(jax.grad(loss)(model), state)
    return optax.apply_updates(model, updates), state


learner = sir(NeuralRate(eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(2))))
optimiser = optax.adam(0.02)
state = optimiser.init(learner)
for _ in range(1500):
    learner, state = step(learner, state)

print(f"loss: {loss(learner):.4f}; the truth's: {loss(truth):.4f}")
times = jnp.arange(81.0)
runs = {"truth": cj.simulate(truth, times), "neural rate": cj.simulate(learner, times)}
cj.save_figure(cj.plot_runs(runs, "I", "infection"), "results/gallery/jax_itself.png")
