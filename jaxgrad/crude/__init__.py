"""Crude rates: what the records say before any law is fitted."""

from jaxgrad.crude.curves import aalen_johansen, kaplan_meier, nelson_aalen
from jaxgrad.crude.innermost import turnbull

__all__ = ["aalen_johansen", "kaplan_meier", "nelson_aalen", "turnbull"]
