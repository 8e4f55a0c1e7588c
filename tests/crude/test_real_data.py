import pytest
from numpy.testing import assert_allclose

from jaxgrad import crude

# From actxps 1.1.0: ExposedDF.expose_py(census, "2019-12-31", target_status="Surrender"), summed by pol_yr.
ACTXPS_EXPOSURE = [
    19252.207785014, 17714.766674152, 16097.130503780, 14535.853836365, 12915.522726252, 11375.924897073,
    9916.837016244, 8447.886795419, 6959.794909799, 5604.281039000, 4390.391496369, 2663.379931133, 1619.909349502,
    871.838737929, 268.175058013,
]  # fmt: skip
ACTXPS_SURRENDERS = [102, 160, 124, 168, 164, 152, 164, 190, 181, 152, 804, 330, 99, 62, 17]

# From reference_exposures.R, by decades.
PYEARS = {
    "age": (
        [381.714, 2039.009, 4781.896, 8146.214, 10792.44, 11404.5, 8922.463, 4273.077, 1075.541, 106.882],
        [8, 15, 47, 139, 254, 469, 506, 366, 142, 20],
    ),
    "year": ([180.129, 5435.647, 13944.28, 14223.66, 10359.75, 6758.316, 1039.055], [17, 327, 496, 361, 385, 332, 48]),
}


def test_the_census_equals_actxps(shared):
    data = crude.from_dates(
        shared / "data/actxps_census.csv", issue="issue_date", exit="term_date", cause="status", censored="Active",
        end="2019-12-31",
    )  # fmt: skip
    # actxps leaves out the policies issued on the study's last day, which here have one day.
    last_day = data.table.dates("issue_date").astype(str) == "2019-12-31"
    assert last_day.sum() == 5
    table = crude.exposure_table(data[~last_day], cause="Surrender")
    assert_allclose(table.initial, ACTXPS_EXPOSURE, rtol=1e-11)
    assert table.deaths.tolist() == ACTXPS_SURRENDERS


@pytest.mark.parametrize("scale", PYEARS)
def test_thoro_agrees_with_pyears(shared, scale):
    data = crude.from_dates(
        shared / "data/thoro.csv", birth="birthdat", entry="injecdat", exit="exitdat", cause="exitstat", censored=[2, 3]
    )
    table = crude.exposure_table(data, ["age", "year"])
    central, deaths = PYEARS[scale]
    decades = table.groupby(table[scale] // 10)[["central", "deaths"]].sum().iloc[: len(deaths)]
    assert decades.deaths.tolist() == deaths
    # pyears takes every year as 365.25 days, which moves a birthday by under a day.
    assert_allclose(decades.central, central, rtol=7e-4 if scale == "age" else 1.1e-4)
