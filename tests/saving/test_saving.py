"""A saved fit comes back whole, and a file can neither run code nor pass for intact when it is not."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jaxgrad as jg
from jaxgrad.saving.document import VERSION, _checksum
from tests.support import run_python, weibull_lives, weibull_table

ROW = {"x": [0.3], "group": ["b"]}


class Level(jg.Hazard):
    rate: jax.Array = jg.parameter(0.1, jg.positive)

    def cumulative_hazard(self, start, end):
        return self.rate * (end - start)


@pytest.fixture(scope="module")
def fit():
    return jg.fit(jg.Regression(jg.Weibull(), ph="bs(x, df=3) + group"), weibull_lives())


@pytest.fixture
def path(fit, tmp_path):
    jg.save(fit, tmp_path / "fit.json")
    return tmp_path / "fit.json"


def rewrite(path, old, new):
    """Change the content as an attacker would, with a checksum to match."""
    document = json.loads(path.read_text().replace(old, json.dumps(new)[1:-1]))
    path.write_text(json.dumps(document | {"sha256": _checksum(document["fit"])}))


@pytest.mark.slow
def test_a_new_process_predicts_the_same_values_and_intervals_for_one_row_under_a_spline(fit, path):
    code = f"""
import sys, numpy, jaxgrad as jg
print(numpy.ravel(jg.predict(jg.load(sys.argv[1]), jg.survival, 7, covariates={ROW})).tolist())
"""
    assert json.loads(run_python(code, path)) == np.ravel(jg.predict(fit, jg.survival, 7, covariates=ROW)).tolist()


def test_a_loaded_fit_is_whole(fit, path):
    loaded = jg.load(path)
    assert loaded.summary().equals(fit.summary())
    assert (loaded.aic, loaded.bic, loaded.status) == (fit.aic, fit.bic, fit.status)
    assert (loaded.covariance == fit.covariance).all()
    assert jg.compare({"saved": loaded, "fresh": fit}).delta_aic.tolist() == [0, 0]


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_file_of_each_format_version_still_opens(version):
    loaded = jg.load(Path(__file__).parent / f"fit_version_{version}.json")
    p, x = loaded.estimates, 0.3 - weibull_table()["x"].mean()
    death = (7 / p["death.scale"]) ** p["death.shape"] * np.exp(p["death.ph.center(x)"] * x + p["death.ph.group[T.b]"])
    assert (loaded.status, loaded.boundary, loaded.fixed) == ("boundary", ("lapse.rates[1]",), {"death.shape": 1.5})
    found = jg.predict(loaded, jg.survival, 7, covariates=ROW)
    assert found.value.item() == pytest.approx(np.exp(-death - 5 * p["lapse.rates[0]"]))
    assert found.lower < found.value < found.upper


def test_your_own_family_must_be_passed_in(tmp_path):
    fit = jg.fit(Level(), weibull_lives())
    jg.save(fit, tmp_path / "own")
    with pytest.raises(jg.DataError, match=r"your own Level.*custom=\[Level\]"):
        jg.load(tmp_path / "own")
    assert jg.load(tmp_path / "own", custom=[Level]).model.rate == fit.model.rate


@pytest.mark.slow
def test_a_trained_network_is_saved(tmp_path):
    matrix = weibull_table()["x"][:, None]
    first, second = jax.random.split(jax.random.key(0))
    layers = [eqx.nn.Linear(1, 3, key=first), eqx.nn.LayerNorm(3), eqx.nn.MLP(3, "scalar", 4, 1, key=second)]
    model = jg.Regression(jg.Exponential(), ph=eqx.nn.Sequential([*layers[:2], eqx.nn.Lambda(layers[2])]))
    fit = jg.fit(model, weibull_lives(covariates=matrix), optimizer=optax.sgd(0.01), epochs=2)
    jg.save(fit, tmp_path / "network")
    before, after = (jg.predict(each, jg.hazard, 1, covariates=matrix) for each in (fit, jg.load(tmp_path / "network")))
    assert (before.value == after.value).all()
    assert np.isnan(after.standard_error).all()


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('marker', 'w'))",
        "I(x.__class__)",
        "np.save('marker', x)",
        "I([open('marker', 'w') for _ in x])",
        "I(x + 9 ** 9 ** 9)",
        "I((lambda: x)())",
        "I(`open`('marker', 'w'))",
        "np.f2py.os.system('touch marker')",
        "I(x.to_csv('marker'))",
        "I(x + '`' + open('marker', 'w') + '`')",
    ],
)
def test_a_stored_formula_may_use_only_the_listed_transforms(formula, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    rewrite(path, "bs(x, df=3) + group", formula)
    with pytest.raises(jg.DataError, match="may not use|cannot be read|no finite number"):
        jg.load(path)
    assert not Path("marker").exists()


def test_a_file_cannot_name_any_class(path):
    rewrite(path, "Weibull", "subprocess.Popen")
    with pytest.raises(jg.DataError, match="which this version of jaxgrad does not have"):
        jg.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace('"log_likelihood": -', '"log_likelihood": -1'), "damaged.*checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99, newer"),
        (lambda text: "[1, 2]", "not a saved fit"),
    ],
)
def test_damaged_and_newer_files(change, message, path):
    path.write_text(change(path.read_text()))
    with pytest.raises(jg.DataError, match=message):
        jg.load(path)


def test_a_fit_that_could_not_be_loaded_is_not_saved_and_the_old_file_stays(path):
    before = path.read_bytes()
    with pytest.raises(jg.DataError, match="may not use 'np.arctan"):
        jg.save(jg.fit(jg.Regression(jg.Exponential(), ph="np.arctan(x)"), weibull_lives()), path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])
