"""Filling a template, and writing the page."""

import math
import os
from importlib import metadata, resources
from typing import Any

import jinja2

from jaxgrad.files import write_atomically
from jaxgrad.graduation.testing import show_p_value


def _number(value: float, form: str) -> str:
    if value is None or math.isnan(value):
        return "\N{EN DASH}"
    text = format(value, form)
    return text.removeprefix("-") if not text.strip("-0.") else text.replace("-", "\N{MINUS SIGN}", int(value < 0))


def _narrow(value: float) -> str:
    """A figure in at most eight characters, for a table with no room to spare."""
    return _number(value, ",.1f" if abs(value) < 1e4 else ",.0f" if abs(value) < 1e6 else ".2e")


def _source(name: str) -> str:
    return (resources.files("jaxgrad.report") / name).read_text(encoding="utf-8")


def version() -> str:
    return next((found.version for found in metadata.distributions(name="jaxgrad")), "")


def write_page(template: str, path: str | os.PathLike[str], **values: Any) -> None:
    """Write one of the templates atomically, with all the text in `values` escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True,
        lstrip_blocks=True,
    )  # fmt: skip
    environment.filters |= {"number": _number, "narrow": _narrow, "p_value": show_p_value}
    page = environment.get_template(template).render(**values, style=_source("page.css"), version=version())
    with write_atomically(path) as temporary:
        # A file's name may hold bytes that are no text.
        temporary.write_text(page, encoding="utf-8", errors="replace")
