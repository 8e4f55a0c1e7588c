"""Graduation: from deaths and exposures to a table, with the tests that a reviewer asks for."""

from jaxgrad.graduation.choice import Graduation, graduate
from jaxgrad.graduation.closing import close_table
from jaxgrad.graduation.comparison import compare_experiences
from jaxgrad.graduation.experience import variance_ratio
from jaxgrad.graduation.graphical import adjust, pool_ages
from jaxgrad.graduation.improvement import read_improvement_scale
from jaxgrad.graduation.reading import read_standard_table
from jaxgrad.graduation.smoothing import penalized_spline, whittaker_henderson
from jaxgrad.graduation.squares import least_squares
from jaxgrad.graduation.tables import graduated_table, project
from jaxgrad.graduation.testing import GraduationTests, graduation_tests
from jaxgrad.graduation.xtbml import write_xtbml
from jaxgrad.hazards.graduated.drawn import DrawnCurve
from jaxgrad.hazards.graduated.formulas import GM, LGM
from jaxgrad.hazards.graduated.relations import Relation
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.hazards.graduated.trend import CalendarTrend

__all__ = [
    "GM",
    "LGM",
    "CalendarTrend",
    "DrawnCurve",
    "Graduation",
    "GraduationTests",
    "Relation",
    "StandardTable",
    "adjust",
    "close_table",
    "compare_experiences",
    "graduate",
    "graduated_table",
    "graduation_tests",
    "least_squares",
    "penalized_spline",
    "pool_ages",
    "project",
    "read_improvement_scale",
    "read_standard_table",
    "variance_ratio",
    "whittaker_henderson",
    "write_xtbml",
]
