"""Valuing a book: annuitants with an interval, and loans' expected loss along their paths."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from harness import in_new_process, peak_gigabytes, row, show, shown

import jaxgrad as jg

MONTHS = 360


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def annuitants(rows: int) -> list[float]:
    """The warm times of the fit and of the book's value with its interval, and the first time of that."""
    generator = np.random.default_rng(0)
    book = {"age": generator.uniform(55, 95, rows), "pension": generator.lognormal(9, 0.7, rows)}
    book |= {"male": generator.integers(0, 2, rows) * 1.0, "size": np.log(book["pension"]) - 9}
    risk = np.exp(0.4 * book["male"] - 0.2 * book["size"])
    death = 89 + 9 * np.log(np.exp((book["age"] - 89) / 9) + generator.exponential(size=rows) / risk)
    book |= {"exit": np.minimum(death, book["age"] + 5), "died": death < book["age"] + 5}

    def fitted() -> jg.Fit:
        data = jg.lifetimes(book, entry="age", exit="exit", event="died")
        return jg.fit(jg.Regression(jg.Gompertz(), ph="male + size"), data)

    fit = fitted()

    def valued() -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jg.ExtrapolationWarning)
            return jg.predict(fit, jg.annuity, jg.Column("age"), interest=0.04, covariates=book, total="pension")

    first = seconds(valued)
    return [float(np.median([seconds(work) for _ in range(3)])) for work in (fitted, valued)] + [first]


def balance(t: Any, principal: Any, rate: Any) -> Any:
    """What is owed on a level-payment loan, in the month that ends at t."""
    return principal * jnp.expm1((t - 1 - MONTHS) * jnp.log1p(rate)) / jnp.expm1(-MONTHS * jnp.log1p(rate))


def expected_loss(loans: int) -> list[float]:
    """The time from the table to the total, with compiling; the table's gigabytes; and the peak's beyond those."""
    generator = np.random.default_rng(0)
    table = {"loan": np.arange(loans).repeat(MONTHS), "month": np.tile(np.arange(float(MONTHS)), loans)}
    table["incentive"] = generator.normal(0, 0.05, (loans, MONTHS))
    table["incentive"] = np.cumsum(table["incentive"], axis=1, out=table["incentive"]).ravel()
    table["principal"] = generator.lognormal(12, 0.4, loans).repeat(MONTHS)
    table["rate"] = generator.uniform(0.002, 0.006, loans).repeat(MONTHS)
    prepay = jg.Regression(jg.Weibull(1.3, 150.0), ph=jg.Column("incentive"))
    model = jg.Decrements(prepay=prepay, default=jg.Weibull(1.4, 900.0))
    terms = {"interest": 0.003, "term": MONTHS, "cause": "default", "amount": balance, "total": True}

    def valued() -> Any:
        return jg.predict(model, jg.assurance, 0, covariates=jg.History(table, "month", id="loan"), **terms)

    taken = seconds(valued)
    given = sum(column.nbytes for column in table.values()) / 1e9
    return [taken, given, peak_gigabytes() - given]


def measure() -> list[dict[str, str]]:
    found = []
    for power in (5, 6):
        (fit, warm, first), peak = in_new_process("valuing", f"annuitants(10**{power})")
        result = f"{warm / fit:.2g} times its time ({shown(warm)}; {shown(first)} first); peak {peak:.2f} GB"
        found.append(row(f"10^{power} annuitants, in total with an interval", f"their fit ({shown(fit)})", result))
    for power in (4, 5):
        (taken, given, beyond), _ = in_new_process("valuing", f"expected_loss(10**{power})")
        result = f"{shown(taken)}; peak {beyond:.2f} GB beyond it"
        found.append(row(f"10^{power} loans' expected loss along 360 months", f"their table ({given:.2f} GB)", result))
    return found


if __name__ == "__main__":
    show(measure())
