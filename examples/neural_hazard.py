"""A neural effect on one of two competing causes, trained with minibatches on lives seen once a year.

It is then scored on new lives against a linear Cox model, which had the exact times to learn from.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgrad as jg


def main() -> None:
    def model(effect: object) -> jg.Hazard:
        return jg.Decrements(death=jg.Exponential(0.03), lapse=jg.Regression(jg.Exponential(0.1), ph=effect))

    truth, covariates = model(lambda row: jnp.sin(2 * row[0]) * row[1]), np.random.default_rng(0).normal(size=(5000, 2))
    yearly = jg.simulate(truth, seed=1, covariates=covariates, edges=np.arange(11))
    exact = jg.simulate(truth, seed=1, covariates=covariates, withdrawal=10)
    train, validation, held_out = yearly[:3000], yearly[3000:4000], exact[4000:]

    network = eqx.nn.MLP(2, "scalar", width_size=16, depth=2, activation=jax.nn.tanh, key=jax.random.key(0))
    fit = jg.fit(model(network), train, optimizer=optax.adam(0.01), batch_size=256, validation=validation, patience=8)
    print(fit.message)
    print(f"The true model scores {jg.log_likelihood(truth, validation):.3f} on the same lives.")

    cox = jg.fit(jg.Decrements(death=jg.Cox(), lapse=jg.Regression(jg.Cox(), ph=jg.Linear(2))), exact[:4000])
    print("Held-out lapses   concordance      Brier score at 5 years")
    for name, scored in {"linear Cox": cox, "network": fit, "true model": truth}.items():
        ranking = jg.concordance(scored, held_out, cause="lapse")
        brier = jg.brier_score(scored, 5, held_out, cause="lapse")
        print(f"{name:18}{ranking.value:.3f} ({ranking.standard_error:.3f})    {brier.value:.4f}")


if __name__ == "__main__":
    main()
