import io

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgrad as jg
from tests.graduation.experiences import AGES, EXPOSURE, central, initial, standard_table
from tests.graduation.society import by_pymort, xtbml

TABLE = standard_table()
Q = TABLE.rates(AGES)
HAZARD = -np.log1p(-Q)


@pytest.mark.parametrize("number", [17, 1152])
def test_the_csv_export_equals_the_xtbml(shared, number):
    text, markup = jg.read_standard_table(shared / f"tables/soa_t{number}.csv"), jg.read_standard_table(xtbml(number))
    for name in ("ages", "q", "select_ages", "select"):
        assert_array_equal(getattr(text, name), getattr(markup, name))
    assert text.name == markup.name


# Aggregate; select; durations from 0; a select period of one year; ages at selection five apart.
@pytest.mark.parametrize("number", [17, 1152, 1454, 2373, 352])
def test_xtbml_equals_pymort(number):
    table = jg.read_standard_table(xtbml(number))
    *select, ultimate = by_pymort(xtbml(number))
    assert_array_equal(table.rates(ultimate.index), ultimate)
    for rates in select:
        ages = rates.index.get_level_values(0).to_numpy()
        durations = rates.index.get_level_values(-1).to_numpy() if rates.index.nlevels > 1 else 0 * ages
        assert_array_equal(table.rates(ages + durations - durations.min(), durations - durations.min()), rates)


@pytest.mark.parametrize("number", [2360, 2361, 2362, 2363])
def test_select_rates_by_attained_age_are_read_along_the_diagonal(number):
    select, ultimate = by_pymort(xtbml(number))
    period = select.index.get_level_values(1).max()
    expected = [*(select[60 + year, year + 1] for year in range(period)), ultimate[60 + period]]
    assert jg.read_standard_table(xtbml(number)).selected_at(60).q[: period + 1].tolist() == expected


def test_a_misplaced_column_is_put_where_the_cmi_has_it():
    # The row of age 60 in the CMI's workbook of the "00" series.
    found = jg.read_standard_table(xtbml(2328)).rates([60] * 5, range(5))
    assert found.tolist() == [0.00234, 0.002805, 0.003271, 0.003737, 0.004202]


def test_select_rates_by_attained_age_are_known_by_their_shape_alone():
    text = xtbml(2362).read_bytes()
    unmarked = jg.read_standard_table(io.BytesIO(text.replace(b"q[x-t]+t", b"q")))
    assert_array_equal(unmarked.select, jg.read_standard_table(io.BytesIO(text)).select)


@pytest.mark.parametrize("number", [3601, 3602, 3603, 3604])
def test_ultimate_rates_labelled_by_age_at_selection_go_on_from_the_select_rates(number):
    select, ultimate = by_pymort(xtbml(number))
    with pytest.warns(jg.DataWarning, match="ages 15 to 105"):
        table = jg.read_standard_table(xtbml(number))
    assert table.selected_at(40).q[14:17].tolist() == [select[40, 15], ultimate[40], ultimate[41]]


def test_a_select_table_gives_a_life_its_select_and_then_its_ultimate_rates():
    table = jg.read_standard_table(xtbml(2360))
    assert table.selected_at(17).q[:3].tolist() == [0.000427, 0.000548, table.rates(19)]
    assert table.at_duration(1).rates(18) == 0.000548
    with pytest.raises(jg.DataError, match="Age 95 is outside"):
        table.rates([60, 95], 0)


def read(text, **options):
    return jg.read_standard_table(io.BytesIO(text.encode()), **options)


def test_plain_tables():
    assert read("Age;qx\n61;0,02\n60;0,01\n").q.tolist() == [0.01, 0.02]
    assert_allclose(read("x,mx\n60,0.01\n61+,1.5\n").q, -np.expm1([-0.01, -1.5]))
    assert read("age,sex,r\n60,f,0.1\n60,m,0.2\n", q="r", where={"sex": "m"}).q.tolist() == [0.2]
    select = read("age,duration,q\n60,0,0.01\n61,1,0.02\n60,ultimate,0.03\n61,,0.04\n62,,0.05\n")
    assert select.selected_at(60).q.tolist() == [0.01, 0.02, 0.05]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,q\n60,0.01\n60,0.02\n", "more than one rate at age 60"),
        ("age,q\n60,0.01\n62,0.02\n", "62 follows 60"),
        ("age,q\n60,8.5\n61,9.25\n", "per thousand"),
        ("age,q\n60,0.01\n61,\n62,0.02\n", "at age 61"),
        ("age,q\n60-64,0.01\n65-69,0.02\n", "single ages"),
        ("age,lx\n60,100\n61,90\n", "Name the column of rates"),
        ("<html><body/></html>", "no table of rates"),
        ("Table Name:,T\nRow\\Column,1\n60,0.01\n61,n/a\n", "'n/a' is not a number, in row 4"),
    ],
)
def test_bad_tables_are_refused(text, message):
    with pytest.raises(jg.DataError, match=message):
        read(text)


def test_files_of_several_tables_or_other_axes():
    with pytest.raises(jg.DataError, match=r"holds 2 tables. Choose one with part="):
        jg.read_standard_table(xtbml(2229))
    assert jg.read_standard_table(xtbml(2229), part=2).ages[0] == 0
    with pytest.raises(jg.DataError, match="by Age and Year"):
        jg.read_standard_table(xtbml(3386))


def test_a_table_is_a_hazard_that_keeps_its_rates():
    assert_allclose(TABLE.hazard(AGES + 0.5), HAZARD, rtol=1e-13)
    assert_allclose(TABLE.cumulative_hazard(AGES + 0.0, AGES + 1.0), HAZARD, rtol=1e-13)
    # At a birthday, where data by age nearest birthday have their middle, it is not half a year out.
    assert_allclose(TABLE.hazard(AGES + 0.0), 0.0005 + np.exp(-4.2 + 0.095 * (AGES - 70.5)), rtol=2e-3)
    assert TABLE.cumulative_hazard(100.0, 130.0) == np.inf
    assert np.isnan(TABLE.hazard(10.0))


def test_an_age_outside_the_table_is_named():
    data = jg.exposures(age=[18, 19, 60, 110, 111], deaths=[1] * 5, central=[100] * 5)
    for call in (jg.fit, jg.graduation_tests, jg.least_squares):
        with pytest.raises(jg.DataError, match="Age 18 to 19, 110 to 111 is outside the standard table 'Test'"):
            call(jg.Relation(TABLE), data)
    with pytest.raises(jg.DataError, match="Age 111 is outside"):
        jg.graduated_table(TABLE, [110, 111])
    empty = jg.exposures(age=[60, 120], deaths=[8, 0], central=[1000, 0])
    assert jg.fit(jg.Relation(TABLE), empty).estimates["b"] == pytest.approx(8 / 1000 / HAZARD[10])


def power(age, q, c):
    return 1 - jnp.exp(-((-jnp.log1p(-q)) ** c))


RELATIONS = {
    "linear": ({"a": 0.001, "b": 0.8}, -np.log1p(-0.001 - 0.8 * Q)),
    "age_linear": ({"a": 0.5, "b": 0.006}, -np.log1p(-(0.5 + 0.006 * AGES) * Q)),
    "additive": ({"k": -0.001}, HAZARD - 0.001),
    "proportional": ({"b": 1.3}, 1.3 * HAZARD),
    "shift": ({"k": -2.6}, 0.0005 + np.exp(-4.2 + 0.095 * (AGES - 2.6 - 70))),
    power: ({"c": 1.1}, HAZARD**1.1),
}


@pytest.mark.parametrize("form", RELATIONS)
def test_each_relation_gives_back_what_was_simulated(form):
    truth, hazards = RELATIONS[form]
    model = jg.Relation(TABLE, form, **({"c": 1.0} if form is power else {}))
    exact = jg.fit(model, jg.exposures(age=AGES, deaths=EXPOSURE * hazards, central=EXPOSURE))
    assert exact.estimates == pytest.approx(truth, rel=1e-6)
    data = central(5, hazards)
    for fit in (
        jg.fit(model, data),
        jg.least_squares(model, data),
        jg.least_squares(model, data, weights="inverse_variance"),
    ):
        assert all(abs(fit.estimates[name] - value) < 3.5 * fit.standard_errors[name] for name, value in truth.items())
    assert jg.graduation_tests(fit)["chi_square"].degrees_of_freedom == 50 - len(truth) - 2


@pytest.mark.parametrize("weights", ["exposure", "inverse_variance"])
def test_least_squares_equals_the_normal_equations(weights):
    data = initial(2, 0.001 + 0.8 * Q)
    fit, crude, design = (
        jg.least_squares(jg.Relation(TABLE, "linear"), data, weights=weights),
        data.count / EXPOSURE,
        np.c_[np.ones(50), Q],
    )
    weight = EXPOSURE if weights == "exposure" else EXPOSURE / (crude * (1 - crude))
    solver = np.linalg.solve(design.T * weight @ design, design.T * weight)
    assert_allclose(list(fit.estimates.values()), solver @ crude, rtol=1e-8)
    q = design @ solver @ crude
    assert_allclose(fit.covariance, solver * (q * (1 - q) / EXPOSURE) @ solver.T, rtol=1e-6)
    assert fit.log_likelihood == pytest.approx(data.count @ np.log(q) + (EXPOSURE - data.count) @ np.log1p(-q))


def test_a_shift_beyond_the_table_is_explained():
    ages = np.arange(80, 109)
    data = central(0, np.exp(-4.2 + 0.095 * (ages + 8 - 70)), np.full(29, 5000.0), ages)
    with pytest.raises(jg.FitError, match=r"best shift takes age .* outside the standard table"):
        jg.fit(jg.Relation(TABLE, "shift"), data)


def test_a_relation_is_saved_with_its_table(tmp_path):
    fit = jg.fit(jg.Relation(TABLE, "shift"), central())
    jg.save(fit, tmp_path / "fit.json")
    loaded = jg.graduation_tests(jg.load(tmp_path / "fit.json"), central())["chi_square"]
    assert loaded == jg.graduation_tests(fit)["chi_square"]
