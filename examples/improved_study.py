"""An annuity book against 95% of an improved table for each sex, with a report and a workbook."""

import numpy as np
import pandas as pd

import jaxgrad as jg
from jaxgrad.cli import main as jaxgrad

DAY = np.timedelta64(1, "D")
STUDY = """study annuitants.csv --birth born --entry retired --exit died --start 2015-01-01 --end 2023-12-31
    --standard-by sex --standard male=male.csv --standard female=female.csv --standard-factor 95%
    --improvement 1.5% --base-year 2017 --by sex,year --band age=5 --amount pension"""


def write_inputs(size: int = 20_000) -> None:
    random = np.random.default_rng(0)
    ages = np.arange(55, 116)
    for sex, mode in (("male", 86), ("female", 89)):
        q = -np.expm1(-np.exp((ages - mode) / 9) * np.expm1(1 / 9))
        pd.DataFrame({"age": ages, "q": q}).to_csv(f"{sex}.csv", index=False)
    sex = random.choice(["male", "female"], size)
    mode, age = np.where(sex == "male", 87, 90), random.uniform(60, 70, size)
    death = mode + 9 * np.log(np.exp((age - mode) / 9) + random.exponential(size=size))
    retired = np.datetime64("1995-01-01") + DAY * random.integers(0, 9000, size)
    born, died = (retired + DAY * (365.25 * (years - age)).astype(int) for years in (0, death))
    columns = {"sex": sex, "born": born, "retired": retired, "pension": random.lognormal(9, 0.8, size).round()}
    died[died > np.datetime64("2023-12-31")] = np.datetime64("NaT", "D")
    pd.DataFrame(columns | {"died": died}).to_csv("annuitants.csv", index=False)


def main() -> None:
    write_inputs()
    jaxgrad([*STUDY.split(), "--report", "study.html", "-o", "study.xlsx", "--label", "Annuitants"])
    print(jg.read_table("study.xlsx", sheet="By sex").to_pandas(["sex", "actual", "expected", "ratio"]))


if __name__ == "__main__":
    main()
