"""Lifetime default by rating under two scenarios for growth, from simulated yearly migrations."""

from typing import Any

import numpy as np
import pandas as pd

import jaxgrad as jg

RATINGS = ["A", "B", "C"]
UPGRADES = {("B", "A"): 0.06, ("C", "B"): 0.10}
DOWNGRADES = {("A", "B"): 0.08, ("B", "C"): 0.10, ("C", "D"): 0.15}
SCENARIOS = {"base": [2.0, 2.0, 2.0, 2.0], "recession": [-3.0, -1.0, 1.0, 2.0]}


def fitted() -> jg.Fit:
    """Downgrades slow as the economy grows. One coefficient serves them all."""
    upgrades = {move: jg.Exponential(rate) for move, rate in UPGRADES.items()}

    def model(effect: Any) -> jg.MultiState:
        downgrades = {move: jg.Regression(jg.Exponential(rate), ph=effect) for move, rate in DOWNGRADES.items()}
        return jg.MultiState(upgrades | downgrades)

    generator = np.random.default_rng(0)
    gdp = generator.choice([-3.0, -1.0, 1.0, 2.0, 3.0], 20_000)
    issuer_years = {"gdp": gdp, "true_effect": -0.15 * gdp}
    first = generator.choice(RATINGS, 20_000)
    data = jg.simulate(model(jg.Column("true_effect")), covariates=issuer_years, source=first, visits=[1], seed=0)
    return jg.fit(model("gdp"), data, tied=[[f"{source}>{target}.ph.gdp" for source, target in DOWNGRADES]])


def main() -> None:
    fit = fitted()
    print(fit, end="\n\n")
    # A path for each rating. The last year's growth holds from then on.
    paths = pd.DataFrame({"rating": np.repeat(RATINGS, 4), "year": np.tile(np.arange(4), len(RATINGS))})
    for name, growth in SCENARIOS.items():
        history = jg.History(paths.assign(gdp=np.tile(growth, len(RATINGS))), start="year", id="rating")
        default = jg.predict(
            fit, jg.transition_probability, 10, source=jg.Column("rating"), target="D", covariates=history
        )
        print(f"Default within ten years, {name}:")
        print(pd.DataFrame(default._asdict(), index=history.ids).round(4), end="\n\n")


if __name__ == "__main__":
    main()
