"""A smoothing strength chosen by following the gradient of a validation score through the fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgrad as jg


def main() -> None:
    generator, ages = np.random.default_rng(0), np.arange(1, 31)
    rates = 0.02 * np.exp(np.sin(ages / 5))
    train, validation = (jg.exposures(age=ages, deaths=generator.poisson(400 * rates), central=400) for _ in range(2))
    model = jg.PiecewiseConstant(ages[1:], np.full(30, 0.02))

    def loss(log_strength: jax.Array) -> jax.Array:
        def roughness(model: jg.PiecewiseConstant) -> jax.Array:
            return jnp.exp(log_strength) * jnp.sum(jnp.diff(jnp.log(model.rates), 2) ** 2)

        return -jg.log_likelihood(jg.maximize(model, train, penalty=roughness).model, validation)

    with jax.enable_x64(True):
        optimizer, log_strength, evaluate = optax.adam(0.3), jnp.zeros(()), jax.jit(jax.value_and_grad(loss))
        state = optimizer.init(log_strength)
        for step in range(41):
            value, gradient = evaluate(log_strength)
            if step % 10 == 0:
                print(f"strength {np.exp(log_strength):8.2f}: validation log-likelihood {-value:.3f}")
            update, state = optimizer.update(gradient, state)
            log_strength += update


if __name__ == "__main__":
    main()
