"""A loan book's discounted expected loss, and how it moves with the path of unemployment and with the yield curve.

Time is in months, so rates of interest are monthly. Loans that prepay cannot default, so the two are fitted together.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrad as jg

TERM, LOANS, LOSS_GIVEN_DEFAULT = 60, 200, 0.4


def fitted(generator: np.random.Generator) -> jg.Fit:
    """A fit to simulated loans, each of which lived under one rate of unemployment."""
    past = {"score": generator.normal(size=8000), "unemployment": generator.uniform(3, 10, 8000)}
    default = jg.Regression(jg.Weibull(1.4, 900.0), ph="score + unemployment")
    model = jg.Decrements(prepay=jg.Weibull(1.3, 90.0), default=default)
    truth = jg.bind(model, jg.lifetimes(past, exit=1.0))[0]
    truth = jg.with_parameters(truth, {"default.ph.score": -0.6, "default.ph.unemployment": 0.2})
    return jg.fit(model, jg.simulate(truth, covariates=past, withdrawal=TERM, seed=0))


def loss(t: Any, principal: Any, rate: Any) -> Any:
    """What is lost on a default in the month that ends at t: a share of a level-payment loan's balance."""
    outstanding = (1 - (1 + rate) ** (t - 1 - TERM)) / (1 - (1 + rate) ** -TERM)
    return LOSS_GIVEN_DEFAULT * principal * outstanding


def main() -> None:
    generator = np.random.default_rng(0)
    fit = fitted(generator)
    book = {
        "loan": np.arange(LOANS),
        "score": generator.normal(size=LOANS),
        "principal": generator.lognormal(10, 0.4, LOANS),
        "rate": generator.uniform(0.004, 0.009, LOANS),
    }
    years = np.arange(5)
    loan_years = {name: column.repeat(len(years)) for name, column in book.items()}
    loan_years["month"] = np.tile(12.0 * years, LOANS)

    def under(unemployment: Any) -> jg.History:
        return jg.History(loan_years | {"unemployment": jnp.tile(unemployment, LOANS)}, start="month", id="loan")

    path = np.array([5.0, 8.0, 9.0, 7.0, 5.0])
    curve = jg.YieldCurve([12, 36, 60], [0.0025, 0.0030, 0.0033])
    terms = {"term": TERM, "cause": "default", "amount": loss}
    expected = jg.predict(fit, jg.assurance, 0, interest=curve, covariates=under(path), total=True, **terms)
    print(f"Lent {book['principal'].sum():,.0f}.")
    print(f"Expected loss {expected.value:,.0f}, from {expected.lower:,.0f} to {expected.upper:,.0f}.")

    def total(unemployment: Any, interest: jg.YieldCurve) -> Any:
        return jg.assurance(fit.model, 0, interest=interest, covariates=under(unemployment), **terms).sum()

    by_year, by_term = jax.jit(jax.grad(total, argnums=(0, 1)))(path, curve)
    for year, change in zip(years, by_year, strict=True):
        print(f"A point more of unemployment in year {year + 1}: {change:+,.1f}")
    for term, change in zip(curve.terms, by_term.rates, strict=True):
        print(f"A basis point a year on the {term:.0f}-month rate: {change * 1e-4 / 12:+,.1f}")


if __name__ == "__main__":
    main()
