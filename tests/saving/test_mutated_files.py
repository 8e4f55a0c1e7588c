"""Saved fits with one value changed and a checksum to match: each is refused in words, or is harmless."""

import copy
import json
import os
import random
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad.saving.document import _checksum

RELEASED = Path(__file__).parent / "released" / "89d99bd"
EXHAUSTIVE = bool(os.environ.get("JAXGRAD_EXHAUSTIVE"))
EVERY = sorted(path.stem for path in RELEASED.glob("*.json") if path.stem != "expected")
CODE = "I(x + (open('marker', 'w').close() is None))"
EMPTY = {"array": "float", "shape": [0], "values": []}
UNBOUND = {"class": "Formula", "fields": {"text": CODE, "encoding": None, "coefficients": EMPTY}}
OTHERS = [None, True, -1, 10**9, 10**400, 0.5, "", [], {}, EMPTY, {"tuple": []}, {"function": "jax.nn.relu"}]
TABLE = {"x": [0.5, 0.6], "g": ["b", "a"], "at": [60.0, 61.0], "year": [2003, 2004]}


def places(node, path=()):
    """The path to every value, and to the first two items of every list."""
    keys = node if isinstance(node, dict) else range(min(len(node), 2)) if isinstance(node, list) else ()
    for key in keys:
        yield (*path, key)
        yield from places(node[key], (*path, key))


def write(document, place, value):
    document = copy.deepcopy(document)
    node = document["fit"]
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = value
    Path("fit.json").write_text(json.dumps(document | {"sha256": _checksum(document["fit"])}))


def use(fit):
    """All that reads the fit or runs its formulas, short of compiling."""
    assert fit.status in repr(fit)
    assert fit.covariance.shape == (len(fit.summary()),) * 2
    model, data = jg.bind(fit.model, jg.lifetimes(TABLE, exit=[1.0, 2.0], covariates=np.zeros((2, 1))))
    assert jax.tree.leaves((model, data))


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY if EXHAUSTIVE else ["formula", "BSpline", "Decrements", "MLP", "Relation"])
def test_every_field(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    document, generator, refused = json.loads((RELEASED / f"{name}.json").read_text()), random.Random(0), 0
    for place in places(document["fit"]):
        for value in [CODE, UNBOUND, *generator.sample(OTHERS, len(OTHERS) if EXHAUSTIVE else 2)]:
            write(document, place, value)
            try:
                with warnings.catch_warnings(action="ignore"):
                    use(jg.load("fit.json"))
            except jg.DataError:
                refused += 1
            assert not Path("marker").exists(), place
    assert refused


@pytest.mark.parametrize("status", ["converged", "invalid_data"])
def test_a_formula_without_its_encoding_is_checked_too(status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jg.save(jg.fit(jg.Regression(jg.Exponential(), ph="x"), jg.lifetimes(TABLE, exit=[1.0, 2.0])), "fit.json")
    document = json.loads(Path("fit.json").read_text())
    document["fit"]["status"] = status
    write(document, ("model", "fields", "effects", "tuple", 0), UNBOUND)
    with pytest.raises(jg.DataError, match="may not use"):
        jg.load("fit.json")
