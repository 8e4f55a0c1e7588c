"""Cox's model on a million rows."""

from typing import Any

import numpy as np
import pandas as pd
import peers
from harness import COVARIATES, censored_lives, in_new_process, in_turn, row, show, shown, timed, versus

import jaxgrad as jg


def fitted(frame: pd.DataFrame, **options: Any) -> float:
    data = jg.lifetimes(frame, exit="time", event="event")
    return jg.fit(jg.Regression(jg.Cox(), ph=" + ".join(COVARIATES)), data, **options).log_likelihood


def clustered(frame: pd.DataFrame) -> float:
    return fitted(frame, cluster=np.arange(len(frame)) % 100_000)


def first() -> float:
    return timed(fitted)(censored_lives(0)).seconds


def measure() -> list[dict[str, str]]:
    ours = {"jaxgrad": timed(fitted)}
    times = in_turn(ours | {"jaxgrad clustered": timed(clustered), "coxph.fit": peers.coxph}, censored_lives, 5)
    robust, work = times.pop("jaxgrad clustered"), "Cox, 10 covariates, 10^6 rows"
    slow = in_turn(
        ours | {"lifelines": peers.lifelines_cox, "scikit-survival": peers.scikit_survival}, censored_lives, 1
    )
    plain = f"the plain fit ({shown(times['jaxgrad'])})"
    return [
        versus(work, times, in_new_process("cox", "first()")[0]),
        versus(work, slow),
        row("the same with 10^5 clusters", plain, f"{robust / times['jaxgrad']:.2g} times its time ({shown(robust)})"),
    ]


if __name__ == "__main__":
    show(measure())
