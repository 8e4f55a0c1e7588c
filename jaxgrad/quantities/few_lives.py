"""Valuing level flows for a few lives on the host. Each number is a vector, and each result has its gradient."""

from typing import Any

import numpy as np

from jaxgrad.integration.rules.traced_mesh import forever
from jaxgrad.numerics.precision import Scalar
from jaxgrad.quantities.cash_flows import Flow, Life
from jaxgrad.quantities.discounting import Discounted, Laws, Unsure
from jaxgrad.quantities.payments import MOST_PERIODS


class FewLives(Life):
    """It compiles only the laws' cumulative hazard, and raises `Unsure` of anything that it cannot vouch for."""

    def __init__(self, laws: Laws) -> None:
        self.laws = laws

    def _paid(self, flow: Flow, until: np.ndarray | float = 0.0) -> tuple[np.ndarray, Discounted]:
        """An annuity, and the discounted survival behind it, which is known at least `until` that duration."""
        force = flow.worth.force + np.zeros(len(flow.age))
        if flow.frequency is None:
            value = Discounted(self.laws, flow.age, force, flow.end)
            return value.lived(flow.start, flow.end), value
        period = 1 / flow.frequency
        due = np.round(flow.term * flow.frequency)
        first = flow.start + period * flow.in_arrears
        last = first + (np.maximum(due - 1, 0) + 1e-9) * period
        value = Discounted(self.laws, flow.age, force, np.maximum(last, until))
        made = np.minimum(due, np.maximum((value.span - first) * flow.frequency + 2, 0))
        if not made.sum() <= MOST_PERIODS:
            raise Unsure
        numbers = np.arange(made.max())
        total = value.total(first[:, None] + numbers * period, period * (numbers < due[:, None]))
        return value.completed(total, np.zeros(len(flow.age), bool)), value

    def while_in_force(self, flow: Flow, guarantee: Scalar | None = None) -> np.ndarray:
        return self._paid(flow)[0]

    def _chance_of_leaving(self, flow: Flow) -> np.ndarray:
        """It has a limit even where the time lived has none."""
        lives = np.arange(len(flow.age))
        far = forever(1.0)
        durations = (flow.start, np.minimum(flow.end, far / 100), np.minimum(flow.end, far))
        levels = [self.laws.accrued(lives, flow.age, flow.age + duration) for duration in durations]
        ones = np.ones((len(lives), 1))
        first, near, last = (np.exp(-level[:, :1]) * np.hstack([ones, -level[:, 1:]]) for level in levels)
        if not (abs(near - last)[:, 0] <= 1e-13 * (first - last)[:, 0]).all():
            raise Unsure
        return first - last

    def chance_of_leaving(self, flow: Flow, cause: Any) -> np.ndarray:
        value = self._by_cause(flow, cause)
        value[:, 0] = np.minimum(value[:, 0], 1.0)
        return value

    def _by_cause(self, flow: Flow, cause: Any) -> np.ndarray:
        if flow.frequency is not None or self.laws.leaving is None:
            raise Unsure
        density = self.laws.leaving(cause)
        survival = Discounted(self.laws, flow.age, flow.worth.force + np.zeros(len(flow.age)), flow.end)
        value = survival.integral(flow.start, flow.end, density)
        # Life may end suddenly, or what is left out past its end may be a large share of very little.
        if not ((survival.span >= flow.end) | (survival.vanished & (value[:, 0] > 1e-10))).all():
            raise Unsure
        return value

    def on_leaving(self, flow: Flow, cause: Any = None) -> np.ndarray:
        """The sum assured is worth its value at the start, less the interest forgone while the life is in force."""
        if cause is not None:
            return self._by_cause(flow, cause)
        force = flow.worth.force
        try:
            paid, value = self._paid(flow._replace(in_arrears=False), flow.end)
        except Unsure:
            if force.any():
                raise
            return self._chance_of_leaving(flow)
        rate = force if flow.frequency is None else -flow.frequency * np.expm1(-force / flow.frequency)
        ends = value.total(np.stack([flow.start, flow.end], axis=1), np.array([[1.0, -1.0]]))
        found = ends - rate[:, None] * paid
        # A difference that has lost most of its digits is left to the kernel, which adds up the deaths themselves.
        if (found[:, 0] < 1e-5 * abs(rate) * paid[:, 0]).any():
            raise Unsure
        return found
