"""Rows that are not independent: groups that share a frailty, and a panel of loan-months."""

import functools

import numpy as np
import pandas as pd
import peers
from harness import COVARIATES, censored_lives, in_new_process, in_turn, row, show, shown, timed, versus

import jaxgrad as jg

PLAIN = jg.Regression(jg.Weibull(), ph=" + ".join(COVARIATES))
MONTHS = 120


def grouped_lives(seed: int, rows: int = 10**6) -> pd.DataFrame:
    """A hundred lives to a group on average, in no order, with a gamma frailty of variance 0.5."""
    frame, generator = censored_lives(seed, rows), np.random.default_rng(seed + 1)
    group = generator.integers(rows // 100, size=rows)
    risk = generator.gamma(2, 0.5, rows // 100)[group] * np.exp(frame[COVARIATES] @ np.linspace(-0.3, 0.3, 10))
    time, limit = 10 * (generator.exponential(size=rows) / risk) ** (1 / 1.5), generator.exponential(22, rows)
    return frame.assign(time=np.minimum(time, limit), event=(time <= limit).astype(int), group=group)


def fitted(model: jg.Hazard, frame: pd.DataFrame) -> float:
    return jg.fit(model, jg.lifetimes(frame, exit="time", event="event")).log_likelihood


def first_frailty() -> float:
    return timed(functools.partial(fitted, jg.SharedFrailty(PLAIN, "group")))(grouped_lives(0)).seconds


def loan_months(seed: int, rows: int) -> pd.DataFrame:
    """A row for each month of each loan until it is repaid, with three covariates that change and speed its clock."""
    generator, loans = np.random.default_rng(seed), rows // 40
    values = generator.normal(size=(3, loans, 1)) + generator.normal(0, 0.1, (3, loans, MONTHS)).cumsum(axis=2)
    speed = np.exp(-np.tensordot([0.3, -0.2, 0.1], values, 1))
    left = 55 * generator.weibull(1.5, (loans, 1)) - (speed.cumsum(axis=1) - speed)
    loan, month = (each[:rows] for each in np.nonzero(left > 0))
    lived = left[loan, month] / speed[loan, month]
    columns = dict(zip(COVARIATES, values[:, loan, month], strict=False))
    return pd.DataFrame(
        {"loan": loan, "start": month, "stop": month + lived.clip(max=1), "event": lived < 1, **columns}
    )


def panel_times(rows: int) -> list[float]:
    """The warm times under `ph`, which needs no history, and under `aft`."""

    def fit(target: str, frame: pd.DataFrame) -> float:
        data = jg.lifetimes(frame, entry="start", exit="stop", event="event", id="loan")
        return jg.fit(jg.Regression(jg.Weibull(), **{target: "x0 + x1 + x2"}), data).log_likelihood

    frame, fitters = loan_months(0, rows), [timed(functools.partial(fit, target)) for target in ("ph", "aft")]
    return [min(fitter(frame).seconds for _ in range(3)) for fitter in fitters]


def measure() -> list[dict[str, str]]:
    gamma, lognormal = (jg.SharedFrailty(PLAIN, "group", each) for each in ("gamma", "lognormal"))
    plain, shared, other = (
        in_turn({"jaxgrad": timed(functools.partial(fitted, model))}, grouped_lives, 5)["jaxgrad"]
        for model in (PLAIN, gamma, lognormal)
    )
    times = in_turn(
        {"jaxgrad": timed(functools.partial(fitted, gamma)), "SurPyval": peers.surpyval_frailty}, grouped_lives, 1
    )
    work, against = "gamma frailty, 10 covariates, 10^6 rows in 10^4 groups", f"the plain fit ({shown(plain)})"
    found = [
        row(work, against, f"{shared / plain:.2g} times its time ({shown(shared)})"),
        row("the same with a log-normal frailty", against, f"{other / plain:.2g} times its time ({shown(other)})"),
        versus(work, times, in_new_process("linked", "first_frailty()")[0]),
    ]
    for power in (6, 7):
        (ph, aft), peak = in_new_process("linked", f"panel_times(10**{power})")
        found.append(row(f"10^{power} loan-months", "none", f"ph {shown(ph)}, aft {shown(aft)}; peak {peak:.2f} GB"))
    return found


if __name__ == "__main__":
    show(measure())
