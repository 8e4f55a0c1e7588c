"""The forward equations by SciPy, as an independent check; and a panel drawn without jaxgrad."""

import itertools

import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from scipy import integrate, linalg

import jaxgrad as jg

MOVES = [("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "dead")]
STATES = ["well", "ill", "dead"]
RATES = np.array([0.2, 0.05, 0.3, 0.15])


def generator(rates):
    q = np.zeros((3, 3))
    q[[0, 0, 1, 1], [1, 2, 0, 2]] = rates
    return q - np.diag(q.sum(axis=1))


def probabilities(rates, start, end, jumps=()):
    """`rates(t)` gives the four moves' hazards. It is solved in the fourth root of time, which tames a power at 0."""
    found = np.eye(3)
    for low, high in itertools.pairwise([start, *(t for t in jumps if start < t < end), end]):

        def slope(u, p, low=low, high=high):
            t = np.clip(u**4, low + 1e-13 * low + 1e-300, high - 1e-13 * high)
            return (p.reshape(3, 3) @ generator(rates(t)) * 4 * u**3).ravel()

        solved = integrate.solve_ivp(slope, (low**0.25, high**0.25), found.ravel(), "DOP853", rtol=1e-12, atol=1e-14)
        found = solved.y[:, -1].reshape(3, 3)
    return found


def by_life(frame, rates, exact=(), sets=None, jumps=()):
    """Each life's log-likelihood. `rates(t, row)` reads the covariates of the earlier visit."""
    found = {}
    for life, visits in frame.sort_values("time").groupby("id"):
        rows = list(visits.itertuples())
        vector = np.isin(STATES, [rows[0].state]) * 1.0
        for first, second in itertools.pairwise(rows):
            vector = vector @ probabilities(lambda t, first=first: rates(t, first), first.time, second.time, jumps)
            if second.state in exact:
                vector = vector @ generator(rates(second.time, first))
            vector = vector * np.isin(STATES, (sets or {}).get(second.state, [second.state]))
        found[life] = np.log(vector.sum())
    return pd.Series(found)


def visits(lives=300, seed=0, rates=RATES, start=0.0, looks=5):
    """Constant rates, with a log hazard ratio of 0.5 for x on the first move. Death is seen at the next visit."""
    random, rows = np.random.default_rng(seed), []
    for life in range(lives):
        x, state, time = random.normal(), 0, start
        q = generator(rates * np.exp([0.5 * x, 0, 0, 0]))
        for _ in range(looks):
            rows.append((life, time, STATES[state], x, "ab"[life % 2]))
            if state == 2:
                break
            gap = random.uniform(0.5, 2)
            state, time = random.choice(3, p=np.abs(linalg.expm(q * gap)[state])), time + gap
    return pd.DataFrame(rows, columns=["id", "time", "state", "x", "group"])


def panel(frame, **options):
    return jg.panel(frame, id="id", time="time", state="state", **options)


def model(laws, **options):
    return jg.MultiState(dict(zip(MOVES, laws, strict=True)), **options)


def constant(rates=RATES):
    return model([jg.Exponential(rate) for rate in rates])


def with_x():
    return model([jg.Regression(jg.Exponential(), ph="x"), *[jg.Exponential()] * 3])


def as_vector(laws):
    """The free parameters in the model's order, and the function from such a vector to the model."""
    free, build = jg.unconstrain(laws)
    vector, unravel = ravel_pytree(list(free.values()))
    return vector, lambda vector: build(dict(zip(free, unravel(vector), strict=True)))
