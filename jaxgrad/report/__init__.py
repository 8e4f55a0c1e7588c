"""The report of a graduation or of a study, as one HTML file."""

from jaxgrad.report.page import write_report

__all__ = ["write_report"]
