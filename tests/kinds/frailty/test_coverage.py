import numpy as np
import pytest

import jaxgrad as jg
from tests.hazards.table import exhaustive

TRUTH = np.array([np.log(1.5), np.log(5), 0.5, np.log(0.5)])


def triplets(generator, distribution, selected):
    """300 groups of three. If they are selected, they are those of which all three outlived their entries."""
    size = 1800 if selected else 300
    factor = generator.gamma(2, 0.5, size) if distribution == "gamma" else generator.lognormal(0, 0.5**0.5, size)
    x, entry = generator.normal(size=(size, 3)), generator.uniform(0, 4, (size, 3))
    accrued = generator.exponential(size=(size, 3)) / (factor[:, None] * np.exp(0.5 * x))
    time = 5 * (accrued + (0 if selected else (entry / 5) ** 1.5)) ** (1 / 1.5)
    x, entry, time = (each[(time > entry).all(axis=1)][:300].ravel() for each in (x, entry, time))
    table = {"group": np.arange(len(x)) // 3, "x": x}
    return jg.lifetimes(table, entry=entry, exit=np.minimum(time, entry + 8), event=time < entry + 8)


@exhaustive
@pytest.mark.parametrize("selected", [True, False])
@pytest.mark.parametrize("distribution", ["gamma", "lognormal"])
def test_intervals_cover_with_late_entry(distribution, selected):
    model = jg.SharedFrailty(jg.Regression(jg.Weibull(), ph="x"), "group", distribution, selected)
    generator = np.random.default_rng(1)
    fits = (jg.fit(model, triplets(generator, distribution, selected)) for _ in range(1000))
    covered = np.mean([abs(fit.free - TRUTH) < 1.96 * np.sqrt(fit.free_covariance.diagonal()) for fit in fits], axis=0)
    np.testing.assert_allclose(covered, 0.95, atol=0.025)
