"""A posterior by blackjax's NUTS, started at the maximum and scaled by its covariance."""

import blackjax
import jax
import numpy as np

import jaxgrad as jg


def main() -> None:
    data = jg.simulate(jg.Gompertz(82.0, 10.0), 300, seed=0, entry=60, withdrawal=90)
    fit = jg.fit(jg.Gompertz(), data)
    free, rebuild = jg.unconstrain(fit.model)

    def log_density(free: dict[str, jax.Array]) -> jax.Array:
        prior = jax.scipy.stats.norm.logpdf(free["scale"], np.log(10), 0.5)
        return jg.log_likelihood(rebuild(free), data) + prior

    with jax.enable_x64(True):
        # blackjax flattens the dict in sorted order, which here is also the order of the fit's parameters.
        sampler = blackjax.nuts(log_density, step_size=0.7, inverse_mass_matrix=jax.numpy.array(fit.free_covariance))

        def step(state: blackjax.mcmc.hmc.HMCState, key: jax.Array) -> tuple[object, object]:
            state, _ = sampler.step(key, state)
            return state, rebuild(state.position)

        _, draws = jax.lax.scan(step, sampler.init(free), jax.random.split(jax.random.key(0), 1000))
    for name, values in (("mode", np.array(draws.mode)), ("scale", np.array(draws.scale))):
        print(f"{name}: posterior {values.mean():.2f} +- {values.std():.2f}", end=", ")
        print(f"maximum {fit.estimates[name]:.2f} +- {fit.standard_errors[name]:.2f}")


if __name__ == "__main__":
    main()
