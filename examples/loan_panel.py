"""Prepayment on a panel of loan-months, and the book's run-off under two paths of the market's rate.

A loan's clock runs faster while its coupon is above the market, so a loan that has long been in the money has used up
more of it. That is `aft` on a history.
"""

import numpy as np
import pandas as pd

import jaxgrad as jg

SEEN, AHEAD = 48, 24


def loan_months(book: pd.DataFrame, market: np.ndarray) -> pd.DataFrame:
    """A row for each month of each loan, with its coupon less that month's rate."""
    rows = book.merge(pd.DataFrame({"month": range(len(market)), "market": market}), how="cross")
    return rows.assign(incentive=rows.coupon - rows.market)


def main() -> None:
    generator = np.random.default_rng(0)
    book = pd.DataFrame({"loan": range(1500), "coupon": generator.uniform(3, 7, 1500)})
    market = 5 + np.sin(np.arange(SEEN) / 7)
    past = loan_months(book, market)

    model = jg.Regression(jg.LogLogistic(2.0, 70.0), aft="incentive")
    truth = jg.with_parameters(jg.bind(model, jg.lifetimes(past, exit=1.0))[0], {"aft.incentive": -0.4})
    panel = jg.simulate(truth, covariates=jg.History(past, start="month", id="loan"), withdrawal=SEEN, seed=1)
    fit = jg.fit(jg.Regression(jg.LogLogistic(), aft="incentive"), panel)
    print(fit, end="\n\n")

    repaid = panel.table.numbers("loan")[np.isfinite(panel.upper)]
    in_force = book[~book.loan.isin(repaid)]
    for name, rate in (("rates fall to 3%", 3.0), ("rates rise to 7%", 7.0)):
        path = np.append(market, np.linspace(market[-1], rate, AHEAD))
        scenario = jg.History(loan_months(in_force, path), start="month", id="loan")
        left = jg.survival(fit.model, SEEN + AHEAD, SEEN, covariates=scenario)
        print(f"If {name}, {left.mean():.1%} of the {len(in_force)} loans in force last another {AHEAD} months.")


if __name__ == "__main__":
    main()
