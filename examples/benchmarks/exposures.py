"""A million dated records into exposures by age and calendar year: time, and memory as the study lengthens."""

import time
import tracemalloc

import numpy as np
import pandas as pd

from jaxgrad import crude

RECORDS = 10**6
# Expanding to a row for each record and year takes gigabytes at the full size.
EXPANDED = 10**5


def simulate(years: int) -> pd.DataFrame:
    """Records that are followed for `years` on average."""
    random = np.random.default_rng(0)
    day = np.timedelta64(1, "D")
    entry = np.datetime64("1940-01-01") + day * random.integers(0, 3650, RECORDS)
    return pd.DataFrame(
        {
            "birth": entry - day * random.integers(20 * 365, 60 * 365, RECORDS),
            "entry": entry,
            "exit": entry + day * random.integers(0, 2 * 365 * years, RECORDS),
            "status": pd.Categorical.from_codes(random.integers(0, 3, RECORDS), ["censored", "death", "lapse"]),
        }
    )


def tabulate(records: pd.DataFrame) -> float:
    data = crude.from_dates(records, birth="birth", entry="entry", exit="exit", cause="status")
    return crude.exposure_table(data, ["age", "year"]).central.sum()


def expand(records: pd.DataFrame) -> float:
    """The usual way in pandas: a row for each record and calendar year, cut at the birthday, then grouped."""
    birth, entry, exit = (
        1970 + records[name].to_numpy("datetime64[D]").astype(float) / 365.25 for name in ("birth", "entry", "exit")
    )
    rows = pd.DataFrame({"birth": birth, "entry": entry, "exit": exit + 1 / 365.25})
    rows = rows.loc[rows.index.repeat((np.ceil(rows.exit) - np.floor(rows.entry)).astype(int))]
    year = np.floor(rows.entry) + rows.groupby(level=0).cumcount()
    start, end = np.maximum(rows.entry, year), np.minimum(rows.exit, year + 1)
    birthday, age = np.clip(year + rows.birth % 1, start, end), year - np.floor(rows.birth)
    halves = [{"age": age - 1, "central": birthday - start}, {"age": age, "central": end - birthday}]
    return (
        pd.concat(pd.DataFrame({**half, "year": year}) for half in halves).groupby(["age", "year"]).central.sum().sum()
    )


def seconds(records: pd.DataFrame, peer: bool = False) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        (expand if peer else tabulate)(records)
        times.append(time.perf_counter() - began)
    return min(times)


def megabytes(records: pd.DataFrame) -> float:
    tracemalloc.start()
    tabulate(records)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure() -> list[dict[str, str]]:
    rows, peaks = [], []
    for years in (5, 40):
        records = simulate(years)
        sample = records[:EXPANDED]
        np.testing.assert_allclose(tabulate(sample), expand(sample), rtol=1e-4)
        ours, peer = seconds(records), seconds(sample, peer=True) * RECORDS / EXPANDED
        peaks.append(megabytes(records))
        rows.append(
            {
                "work": f"10^6 dated records of {years} years each, to exposures by age and year",
                "against": "pandas with a row per record and year, scaled up from 10^5 records",
                "result": f"{ours:.2f} s, {peer / ours:.1f} times as fast",
            }
        )
    memory = {
        "work": "Peak memory of the same, at 40 years each",
        "against": "5 years each",
        "result": f"{peaks[1]:.0f} MB, {peaks[1] / peaks[0]:.2f} times",
    }
    return [*rows, memory]


if __name__ == "__main__":
    for row in measure():
        print(" | ".join(row.values()))
