"""Writing a table of q as XTbML, the format of the Society of Actuaries' table site."""

import os
import re
import warnings
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import pandas as pd

from jaxgrad.errors import DataWarning
from jaxgrad.files import write_atomically
from jaxgrad.graduation.description import name_of, scale_of
from jaxgrad.graduation.life_tables import select_rates, table_ages, yearly_rates
from jaxgrad.graduation.reading import WRITER
from jaxgrad.graduation.setting import one_law
from jaxgrad.graduation.tables import Curve

# What XML cannot hold, even escaped.
_FORBIDDEN = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_SCALES = {"Age": ("3", "Age"), "Duration": ("2", "Ordinal Date")}


def _add(parent: Element, tag: str, text: Any, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = _FORBIDDEN.sub("\N{REPLACEMENT CHARACTER}", str(text))


def _table(root: Element, description: str, **axes: Any) -> Element:
    """Add a table with these axes, and give the element for its values."""
    table = SubElement(root, "Table")
    facts = SubElement(table, "MetaData")
    _add(facts, "ScalingFactor", 0)
    _add(facts, "DataType", "Floating Point", tc="2")
    _add(facts, "Nation", "Unknown", tc="0")
    _add(facts, "TableDescription", description)
    for name, points in axes.items():
        axis = SubElement(facts, "AxisDef", id=name)
        _add(axis, "ScaleType", _SCALES[name][1], tc=_SCALES[name][0])
        _add(axis, "AxisName", name)
        _add(axis, "MinScaleValue", points[0])
        _add(axis, "MaxScaleValue", points[-1])
        _add(axis, "Increment", max(np.gcd.reduce(np.diff(points)), 1))
    return SubElement(table, "Values")


def _rates(parent: Element, rates: pd.Series) -> None:
    axis = SubElement(parent, "Axis")
    for point, q in zip(rates.index, rates, strict=True):
        _add(axis, "Y", "" if np.isnan(q) else np.format_float_positional(q, trim="-"), t=str(point))


def write_xtbml(
    table: Any, path: str | os.PathLike[str], ages: Any = None, *, name: str = "", covariates: Any = None
) -> None:
    """Write a table's rates q as XTbML, aggregate or select and ultimate, with every digit. The write is atomic.

    Args:
        table: A closed table, the result of `graduate`, a fit, a standard table or any law. Several decrements are
            taken together; for one's independent rates, give `model[cause]`.
        path: The file.
        ages: Consecutive whole ages, which also bound the ages at selection. By default a table's, or the data's.
        name: The table's name. By default a standard table's own, or the model's.
        covariates: One row of covariates, if the model has any.
    """
    fit = one_law(table, covariates)
    given, ages = ages is not None, table_ages(fit, ages)
    ultimate = pd.Series(yearly_rates(fit.model, ages), ages.astype(int))
    select, curve = select_rates(fit.model, ages if given else None), Curve(fit)
    for note in curve.step_notes(ages) + curve.young_notes(ages):
        warnings.warn(note, DataWarning, stacklevel=2)
    if ultimate.iloc[-1] < 1:
        message = f"The table written ends at {ages[-1]:g} without a rate of 1, so it gives no whole-life annuities."
        warnings.warn(message, DataWarning, stacklevel=2)

    root, name = Element("XTbML"), name or name_of(fit.model)
    causes = f" The decrement is {' or '.join(fit.causes)}." * bool(fit.causes)
    by_duration = scale_of(fit) not in (None, "age") and select is None
    meaning = "The first policy year is 1." if by_duration else "The rate at age x is q from x to x + 1."
    about = SubElement(root, "ContentClassification")
    _add(about, "TableIdentity", 0)
    _add(about, "ProviderDomain", "")
    _add(about, "ProviderName", "")
    _add(about, "TableReference", WRITER)
    _add(about, "ContentType", "Unknown", tc="0")
    _add(about, "TableName", name)
    _add(about, "TableDescription", f"{name}. {meaning}{causes}")
    _add(about, "Comments", fit.message)
    _add(about, "KeyWord", "Aggregate" if select is None else "Select")
    if select is not None:
        values = _table(root, "Select rates, by age at selection.", Age=select.index, Duration=select.columns)
        for age, rates in select.iterrows():
            _rates(SubElement(values, "Axis", t=str(age)), rates)
    if by_duration:
        # The Society's durations are policy years.
        ultimate.index += scale_of(fit) == "duration"
        _rates(_table(root, "Rates by policy year.", Duration=ultimate.index), ultimate)
    else:
        _rates(_table(root, "Rates by age." if select is None else "Ultimate rates.", Age=ultimate.index), ultimate)
    indent(root)
    # Other characters are written as references, so a reader that assumes its platform's encoding is still right.
    content = b'<?xml version="1.0" encoding="utf-8"?>\n' + tostring(root, encoding="us-ascii") + b"\n"
    with write_atomically(path) as temporary:
        temporary.write_bytes(content)
