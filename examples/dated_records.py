"""From a file of dated policies to a graduated table, by two commands and again in the library."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgrad as jg
from jaxgrad import cli

MODE, SCALE, LAPSE_RATE = 86.0, 10.0, 0.04
START, END = "2014-01-01", "2023-12-31"


def simulate(size: int = 30_000) -> pd.DataFrame:
    """Policies whose holders die by Gompertz's law and lapse at a constant rate."""
    random = np.random.default_rng(0)
    day = np.timedelta64(1, "D")
    issued = np.datetime64("2005-01-01") + day * random.integers(0, 18 * 365, size)
    age = random.uniform(50, 80, size)
    death = MODE + SCALE * np.log(np.exp((age - MODE) / SCALE) + random.exponential(size=size)) - age
    lapse = random.exponential(1 / LAPSE_RATE, size)
    left = issued + day * (np.minimum(death, lapse) * 365.25).astype(int)
    active = left > np.datetime64(END)
    return pd.DataFrame(
        {
            "born": issued - day * (age * 365.25).astype(int),
            "issued": issued,
            "left": np.where(active, np.datetime64("NaT", "D"), left),
            "status": np.where(active, "Active", np.where(death < lapse, "Death", "Lapse")),
        }
    )


def command(*words: str) -> None:
    print("$ jaxgrad", *words)
    if status := cli.main(list(words)):
        raise SystemExit(status)


def main() -> None:
    policies = simulate()
    with tempfile.TemporaryDirectory() as folder:
        records, rates, graduated = (str(Path(folder, name)) for name in ("policies.csv", "rates.csv", "table.csv"))
        policies.to_csv(records, index=False)
        study = f"--birth born --issue issued --exit left --status status --censored Active --start {START} --end {END}"
        command("rates", records, *study.split(), "--decrement", "Death", "--output", rates)
        command("graduate", rates, "--table", graduated)
        print(pd.read_csv(graduated).iloc[::10].to_string(index=False))

    data = jg.crude.from_dates(
        policies, birth="born", issue="issued", exit="left", cause="status", censored="Active", start=START, end=END
    )
    table = jg.crude.exposure_table(data, cause="Death")
    table["true"] = np.exp((table.age + 0.5 - MODE) / SCALE) / SCALE
    print(table[["age", "deaths", "central", "hazard", "lower", "upper", "true"]].iloc[5::10].to_string(index=False))
    print(jg.fit(jg.Gompertz(), jg.exposures(table, age="age", deaths="deaths", central="central")))
    print(f"The policies were simulated with mode {MODE:g} and scale {SCALE:g}.")


if __name__ == "__main__":
    main()
