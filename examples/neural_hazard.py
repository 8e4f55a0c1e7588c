"""A neural effect on one of two competing causes, trained with minibatches on lives seen once a year."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgrad as jg


def main() -> None:
    def model(effect: object) -> jg.Hazard:
        return jg.Decrements(death=jg.Exponential(0.03), lapse=jg.Regression(jg.Exponential(0.1), ph=effect))

    truth, covariates = model(lambda row: jnp.sin(2 * row[0]) * row[1]), np.random.default_rng(0).normal(size=(4000, 2))
    data = jg.simulate(truth, seed=1, covariates=covariates, edges=np.arange(11))
    train, validation = data[:3000], data[3000:]

    network = eqx.nn.MLP(2, "scalar", width_size=16, depth=2, activation=jax.nn.tanh, key=jax.random.key(0))
    fit = jg.fit(model(network), train, optimizer=optax.adam(0.01), batch_size=256, validation=validation, patience=8)
    print(fit.message)
    print(f"The true model scores {jg.log_likelihood(truth, validation):.3f} on the same lives.")


if __name__ == "__main__":
    main()
