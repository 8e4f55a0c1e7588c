"""Simulated experiences, whose true rates are known."""

import numpy as np
import pandas as pd

import jaxgrad as jg

AGES = np.arange(50, 100)
EXPOSURE = np.round(20_000 * np.exp(-(((AGES - 50) / 28) ** 2)))


def makeham(age):
    return 0.002 + np.exp(-4.0 + 0.1 * (age - 70))


def makeham_q(age):
    return -np.expm1(-0.002 - np.exp(-4.0 + 0.1 * (age - 70)) * np.expm1(0.1) / 0.1)


def central(seed=0, rates=None, exposure=EXPOSURE, ages=AGES, **options):
    deaths = np.random.default_rng(seed).poisson(exposure * (makeham(ages + 0.5) if rates is None else rates))
    return jg.exposures(age=ages, deaths=deaths, central=exposure, **options)


def initial(seed=0, rates=None, **options):
    deaths = np.random.default_rng(seed).binomial(EXPOSURE.astype(int), makeham_q(AGES) if rates is None else rates)
    return jg.exposures(age=AGES, deaths=deaths, initial=EXPOSURE, **options)


def records(lives=4000, seed=0):
    """Lives under Gompertz's law with mode 86 and scale 10, each seen for up to ten years."""
    random = np.random.default_rng(seed)
    entry = random.uniform(55, 88, lives)
    death = 86 + 10 * np.log(np.exp((entry - 86) / 10) + random.exponential(size=lives))
    return {"entry": entry, "exit": np.minimum(death, entry + 10), "event": death < entry + 10}


def standard_table():
    ages = np.arange(20, 111)
    return jg.StandardTable(ages, np.append(-np.expm1(-0.0005 - np.exp(-4.2 + 0.095 * (ages[:-1] - 70))), 1.0), "Test")


def as_csv(data, **columns):
    """Central exposures as the text of a file."""
    rows = zip(data.age, data.count, data.exposure, strict=True)
    extra = "".join(f',"{value}"' for value in columns.values())
    return (
        ",".join(["age,deaths,central", *columns]) + "".join(f"\n{x:g},{d:g},{e:g}{extra}" for x, d, e in rows) + "\n"
    )


def gompertz_years(ages, mode, scale):
    """The integral of Gompertz's hazard over each year of age."""
    return np.exp((ages - mode) / scale) * np.expm1(1 / scale)


def commutation(q, interest):
    """A life table from the columns D, N, C and M of rates that end with 1."""
    q = np.asarray(q)
    lives, discount = 100_000 * np.cumprod(np.append(1, 1 - q[:-1])), (1 + interest) ** -np.arange(len(q))
    n, m = (np.cumsum(column[::-1])[::-1] for column in (lives * discount, lives * q * discount / (1 + interest)))
    columns = {"q": q, "survivors": lives, "deaths": lives * q}
    return pd.DataFrame(columns | {"annuity_due": n / (lives * discount), "assurance": m / (lives * discount)})
