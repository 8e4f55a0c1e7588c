"""Experience studies: actual events against those that a table or a fit expects."""

from jaxgrad.studies.study import experience_study

__all__ = ["experience_study"]
