"""What several test modules share."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxgrad as jg

ROOT = Path(__file__).parent.parent
CASES = Path(__file__).parent / "cases"


def answers(name):
    return json.loads((CASES / f"{name}.json").read_text())


def build(expression):
    return eval(expression, {name: getattr(jg, name) for name in re.findall(r"[A-Z]\w+(?=\()", expression)})


def observations(path):
    table = jg.read_table(path)
    roles = ("entry", "lower", "upper", "horizon", "cause", "count")
    return jg.intervals(table, **{role: role for role in roles if role in table})


def weibull_table(n=400, seed=0):
    """Weibull(1.5, 10) lives with log hazard ratios of 0.5 for x and -0.4 for group b, censored at random."""
    generator = np.random.default_rng(seed)
    x, group = generator.normal(size=n), generator.choice(["a", "b"], n)
    time = 10 * (generator.exponential(size=n) / np.exp(0.5 * x - 0.4 * (group == "b"))) ** (1 / 1.5)
    limit = generator.uniform(2, 25, n)
    return {"time": np.minimum(time, limit), "event": time <= limit, "x": x, "group": group}


def weibull_lives(n=400, seed=0, **options):
    return jg.lifetimes(weibull_table(n, seed), exit="time", event="event", **options)


def coupled_table(n=1001, seed=0):
    """Two causes with constant hazards and covariates, entering at 10 and seen yearly until 20."""
    generator = np.random.default_rng(seed)
    x, group = generator.normal(size=n), np.sort(generator.choice(["a", "b", "c"], n))
    first = generator.exponential(size=n) / (0.1 * np.exp(0.5 * x))
    second = generator.exponential(size=n) / (0.05 * np.exp(0.4 * (group == "c")))
    lower = 10 + np.floor(np.minimum(first, second))
    event = lower < 20
    cause = np.where(event, np.where(first < second, "death", "lapse"), None)
    return {
        "lower": np.minimum(lower, 20),
        "upper": np.where(event, lower + 1, np.inf),
        "cause": cause,
        "x": x,
        "group": group,
    }


COUPLED_COLUMNS = {"entry": 10.0, "lower": "lower", "upper": "upper", "cause": "cause"}


def coupled_model():
    return jg.Decrements(death=jg.Regression(jg.Exponential(), ph="x"), lapse=jg.Regression(jg.Weibull(), ph="group"))


def assert_same_fit(fit, other, tolerance=1e-6):
    """Equal log-likelihoods, estimates within `tolerance` standard errors, and covariances likewise."""
    np.testing.assert_allclose(fit.log_likelihood, other.log_likelihood, rtol=1e-9)
    errors = np.array(list(other.standard_errors.values()))
    gaps = np.subtract(list(fit.estimates.values()), list(other.estimates.values()))
    np.testing.assert_allclose(gaps / errors, 0, atol=tolerance)
    np.testing.assert_allclose((fit.covariance - other.covariance) / np.outer(errors, errors), 0, atol=10 * tolerance)


def run_python(code, *arguments, **environment):
    """The standard output of some code in a new process."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=os.environ | environment, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout
