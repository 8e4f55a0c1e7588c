"""Experience studies: actual events against those that a table or a fit expects."""

from jaxgrad.studies.adjusting import adjusted_table
from jaxgrad.studies.calendar_years import split_by_year
from jaxgrad.studies.study import experience_study

__all__ = ["adjusted_table", "experience_study", "split_by_year"]
