"""Graduate a simulated pension scheme, test the result, compare it with a standard table and project it."""

import tempfile
from pathlib import Path

import numpy as np

import jaxgrad as jg
from jaxgrad.report import write_report

TRUTH = jg.GM(1, 2, a=[0.003], b=[-4.1, 5.4])
# The shares of pensioners who draw one, two and three pensions.
POLICIES = [0.8, 0.15, 0.05]


def simulate() -> jg.Observations:
    """Deaths and years lived, both counted by pension rather than by life."""
    ages, held = np.arange(55, 100), np.arange(1, 4)
    lives = 15_000 * np.exp(-(((ages - 66) / 16) ** 2))[:, None] * POLICIES
    deaths = np.random.default_rng(1).poisson(lives * TRUTH.hazard(ages + 0.5)[:, None])
    return jg.exposures(
        age=ages, deaths=deaths @ held, central=lives @ held, variance_ratio=jg.variance_ratio(POLICIES)
    )


def main() -> None:
    data = simulate()
    graduation = jg.graduate(data, ages=range(55, 106))
    print(graduation)

    ages = np.arange(50, 111)
    population = jg.StandardTable(ages, -np.expm1(-np.exp(-3.9 + 0.098 * (ages + 0.5 - 70))), "Population")
    print(f"\nThe scheme against the population: {jg.compare_experiences(graduation.fit, population).message}")

    projected = jg.project(graduation.fit, [2025, 2045], [65, 75, 85], improvement=0.0125, base_year=2025)
    print(f"\nWith 1.25% improvement a year:\n{projected.round(5).to_string(index=False)}")

    path = Path(tempfile.mkdtemp(prefix="graduation-")) / "report.html"
    write_report(graduation, path, label="A simulated pension scheme")
    print(f"\nThe report is in {path}")


if __name__ == "__main__":
    main()
