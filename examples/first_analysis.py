"""A trial's first analysis: curves by arm, their test, hazard ratios, and an effect that fades."""

import numpy as np

import jaxgrad as jg


def main() -> None:
    random, size = np.random.default_rng(0), 1000
    trial = {"drug": random.integers(0, 2, size), "stage": random.choice(["I", "II", "III"], size)}
    # The drug's hazard is that of a Weibull of a larger shape, so its early benefit wears off.
    scale = 30 * np.exp(0.25 * trial["drug"] - 0.5 * (trial["stage"] == "III"))
    time = scale * random.weibull(1 + 0.4 * trial["drug"])
    followed = random.uniform(30, 70, size)
    data = jg.lifetimes(trial, exit=np.minimum(time, followed), event=time < followed)

    jg.plot.survival(data, by="drug").figure.savefig("curves.png", bbox_inches="tight")
    print(jg.crude.survival_summary(data, "drug", horizon=48))
    print(jg.crude.log_rank_test(data, "drug", strata="stage"))

    fit = jg.fit(jg.Regression(jg.Cox(), ph="drug + stage"), data)
    print(fit.summary(exponentiate=True), jg.terms(fit), jg.proportionality_test(fit), sep="\n\n")
    jg.plot.forest(fit).figure.savefig("ratios.png", bbox_inches="tight")

    print(jg.fit(jg.Regression(jg.Cox(time="t"), ph="drug + drug:log(t) + stage"), data))


if __name__ == "__main__":
    main()
