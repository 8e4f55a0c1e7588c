"""Lee and Carter's model on 101 ages and 51 years."""

import numpy as np
import pandas as pd
import peers
from harness import in_new_process, in_turn, show, timed, versus

import jaxgrad as jg


def table(seed: int, rows: int = 101 * 51) -> pd.DataFrame:
    """A population of a quarter of a million births a year, whose mortality falls fastest among the young."""
    generator, (age, year) = np.random.default_rng(seed), np.divmod(np.arange(rows), 51)
    index, rates = generator.normal(-1, 1, 51).cumsum(), 3e-4 + 0.02 * np.exp(-2.0 * age) + np.exp(0.1 * age - 10.3)
    exposure = 250_000 * np.exp(-np.exp((age - 83) / 10))
    deaths = generator.poisson(exposure * rates * np.exp((0.03 - 0.00027 * age) * index[year]))
    return pd.DataFrame({"age": age, "year": 1961 + year, "deaths": deaths, "exposure": exposure})


@timed
def ours(frame: pd.DataFrame) -> float:
    return jg.fit(jg.LeeCarter(), jg.exposures(frame, age="age", deaths="deaths", central="exposure")).log_likelihood


def first() -> float:
    return ours(table(0)).seconds


def measure() -> list[dict[str, str]]:
    times = in_turn({"jaxgrad": ours, "gnm": peers.gnm}, table)
    return [versus("Lee-Carter, 101 ages by 51 years", times, in_new_process("surfaces", "first()")[0])]


if __name__ == "__main__":
    show(measure())
