"""A study counted one day at a time, with the standard library's dates and nothing of jaxgrad."""

import calendar
import collections
import datetime
import functools
import math

import numpy as np
import pandas as pd

DAY = datetime.timedelta(1)


@functools.cache
def months_after(date, months):
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    return datetime.date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))


def completed_months(origin, day):
    months = 12 * (day.year - origin.year) + day.month - origin.month
    return months - (day < months_after(origin, months))


def count(policies, start, end, hazard, by, cause):
    """`hazard(policy, age, duration, year, within)` is that in a day's middle, `within` of the way through the age."""
    cells = collections.defaultdict(lambda: np.zeros(6))
    for policy in policies.to_dict("records"):
        day, last = max(policy["issued"], start), min(policy["left"] or end, end)
        while day <= last:
            age, months = completed_months(policy["born"], day) // 12, completed_months(policy["issued"], day)
            birthday = months_after(policy["born"], 12 * age)
            days = (months_after(policy["born"], 12 * age + 12) - birthday).days
            expected = hazard(policy, age, months // 12, day.year, ((day - birthday).days + 0.5) / days) / days
            actual = float(day == policy["left"] and policy["status"] == cause)
            keys = {"age": age, "duration": months // 12, "year": day.year, "policy_year": months // 12 + 1}
            keys |= {"policy_quarter": months // 3 + 1, "policy_month": months + 1, "office": policy["office"]}
            amount = policy["assured"]
            figures = actual, expected, 1 / days, amount * actual, amount * expected, amount**2 * expected
            cells[tuple(keys[name] for name in by)] += figures
            day += DAY
    names = [*by, "actual", "expected", "exposure", "amount_actual", "amount_expected", "amount_variance"]
    return pd.DataFrame([(*key, *cells[key]) for key in sorted(cells)], columns=names)


def yearly(age, duration=math.inf):
    """A Gompertz hazard over a year of age, less an allowance for three years of selection."""
    return 0.01 * math.exp(0.1 * (age - 60)) * (math.exp(-0.2 * (3 - duration)) if duration < 3 else 1.0)


def simulate(size, seed=0):
    """Policies, among which some are issued or born at the ends of months, and some end on an anniversary."""
    random, rows = np.random.default_rng(seed), []
    awkward = [datetime.date(2012, 2, 29), datetime.date(2013, 1, 31), datetime.date(2014, 1, 1)]
    for i in range(size):
        issued = awkward[i % 3] if i < 9 else datetime.date(2010, 1, 1) + int(random.integers(2500)) * DAY
        born = months_after(issued, -12 * 60) if i % 4 == 0 else issued - int(random.integers(18300, 25000)) * DAY
        left = months_after(issued, 12 + i) if i % 3 == 0 else issued + int(random.integers(2200)) * DAY
        status = random.choice(["Active", "Death", "Lapse"])
        office, assured = ["north", "south", "west"][i % 3], float(random.integers(1, 100))
        born = datetime.date(1952, 2, 29) if i == 5 else born
        rows.append((born, issued, None if status == "Active" else left, str(status), office, assured))
    return pd.DataFrame(rows, columns=["born", "issued", "left", "status", "office", "assured"])
