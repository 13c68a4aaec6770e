"""Train a small index network by policy gradient in `jaxrb.environment`, and measure its gap beside lp-index.

The network gives each state a score, and the arms with the highest scores are pulled. While it trains, the
scores have Gaussian noise, and the gradient is that of the noise's likelihood (REINFORCE).
"""

import jax
import jax.numpy as jnp
import optax

import jaxrb
from experiments.common import instance, start

ARMS = 50
HORIZON = 40
EPISODES = 64
HIDDEN_UNITS = 16
DISCOUNT = 0.8


def first_weights(key: jax.Array, n_states: int) -> dict[str, jax.Array]:
    first, second = jax.random.split(key)
    return {
        "hidden": jax.random.normal(first, (n_states, HIDDEN_UNITS)),
        "out": 0.1 * jax.random.normal(second, (HIDDEN_UNITS,)),
    }


def scores(weights: dict[str, jax.Array], states: jax.Array) -> jax.Array:
    """The first layer's input is a state's one-hot vector, which picks one of its rows."""
    return (jnp.tanh(weights["hidden"]) @ weights["out"])[states]


def train(bandit: jaxrb.Bandit, updates: int) -> dict[str, jax.Array]:
    env, params = jaxrb.environment(bandit, arms=ARMS, horizon=HORIZON)
    optimiser = optax.adam(0.03)

    def episode(weights, key):
        def step(carry, key):
            states, env_state = carry
            noise_key, step_key = jax.random.split(key)
            noisy = scores(weights, states) + jax.random.normal(noise_key, states.shape)
            next_states, env_state, reward, _, _ = env.step(step_key, env_state, noisy, params)
            return (next_states, env_state), (states, noisy, reward)

        first, rest = jax.random.split(key)
        return jax.lax.scan(step, env.reset(first, params), jax.random.split(rest, HORIZON))[1]

    def surrogate(weights, states, noisy, advantage):
        log_likelihood = -((noisy - scores(weights, states)) ** 2).sum(-1) / 2
        return -(advantage * log_likelihood).mean()

    def update(carry, key):
        weights, optimiser_state = carry
        states, noisy, rewards = jax.vmap(episode, (None, 0))(weights, jax.random.split(key, EPISODES))
        lag = jnp.arange(HORIZON)[:, None] - jnp.arange(HORIZON)
        returns = rewards @ jnp.where(lag >= 0, DISCOUNT**lag, 0)
        gradient = jax.grad(surrogate)(weights, states, noisy, returns - returns.mean(0))
        changes, optimiser_state = optimiser.update(gradient, optimiser_state)
        return (optax.apply_updates(weights, changes), optimiser_state), None

    first, rest = jax.random.split(jax.random.key(0))
    weights = first_weights(first, len(bandit.states))
    return jax.lax.scan(update, (weights, optimiser.init(weights)), jax.random.split(rest, updates))[0][0]


class IndexNetwork:
    """The trained network as a policy that `gap` can measure."""

    name = "index network"

    def __init__(self, weights: dict[str, jax.Array]) -> None:
        self.weights = weights

    def init(self, states: jax.Array) -> None:
        return None

    def act(
        self, memory: None, states: jax.Array, budget: jax.Array, key: jax.Array
    ) -> tuple[None, jax.Array]:
        place = jnp.argsort(jnp.argsort(-scores(self.weights, states)))
        return None, (place < budget).astype(jnp.int32)


def main() -> None:
    flags = start(__doc__)
    bandit = instance("dense-8")
    network = IndexNetwork(train(bandit, 30 if flags.quick else 300))
    for policy in ("random", network, "lp-index"):
        found = jaxrb.gap(bandit, policy, ARMS, rtol=0.1 if flags.quick else 0.02)
        print(f"{found.policy:>14}: gap {found.gap:.2e} ± {found.gap_se:.0e}")


if __name__ == "__main__":
    main()
