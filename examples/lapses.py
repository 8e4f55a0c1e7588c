"""Simulated policies that lapse or end by death: lapse rates by policy year and sales channel."""

import numpy as np

import jaxgrad as jg


def main() -> None:
    generator = np.random.default_rng(0)
    policies = {"channel": generator.choice(["agent", "web"], 20_000)}
    model = jg.Decrements(death=jg.Exponential(), lapse=jg.Regression(jg.PiecewiseConstant([1, 2, 5]), ph="channel"))

    # Binding gives the formula its coefficients, which can then be set by name.
    truth = jg.bind(model, jg.lifetimes(policies, exit=0.0))[0]
    rates = {f"lapse.rates[{i}]": rate for i, rate in enumerate([0.15, 0.1, 0.06, 0.04])}
    truth = jg.with_parameters(truth, {"death.rate": 0.005, "lapse.ph.channel[T.web]": 0.4, **rates})
    data = jg.simulate(truth, seed=1, covariates=policies, withdrawal=generator.uniform(0, 10, 20_000))

    fit = jg.fit(model, data)
    print(fit)
    print(jg.actual_expected(fit, "channel", ages=[3], cause="lapse"))
    gap = jg.contrast(fit, jg.survival, 5, covariates={"channel": "web"}, versus={"channel": "agent"})
    print(f"In force after five years, web less agent: {gap.value[0]:.3f} +- {gap.standard_error[0]:.3f}")


if __name__ == "__main__":
    main()
