"""Files that each release saved, in a folder named by its commit, with what they must still answer."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxgrad as jg

CASES = [
    pytest.param(expected.with_name(f"{name}.json"), case, id=f"{expected.parent.name}-{name}")
    for expected in sorted(Path(__file__).parent.glob("released/*/expected.json"))
    for name, case in json.loads(expected.read_text()).items()
]


def ask(fit, case):
    """`law` names a method of the model that gives the law to ask, and then its arguments."""
    quantity = getattr(jg, case.get("quantity", "survival"))
    arguments = case.get("arguments") or case["survival"]
    if "law" not in case:
        return jg.predict(fit, quantity, **arguments)
    method, *values = case["law"]
    return jg.predict(fit, lambda model: quantity(getattr(model, method)(*values), **arguments))


@pytest.mark.slow
@pytest.mark.parametrize(("path", "case"), CASES)
def test_a_released_file_gives_its_answers(path, case):
    fit = jg.load(path)
    answer = ask(fit, case)
    np.testing.assert_equal(fit.log_likelihood, np.array(case["log_likelihood"], float))
    expected = np.array([case["value"], case.get("standard_error")], float)
    np.testing.assert_allclose(np.ravel(answer[:2]), expected, rtol=1e-6)
