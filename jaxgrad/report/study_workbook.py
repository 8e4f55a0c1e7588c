"""The workbook of an experience study: its cells, its basis, and its totals by each column."""

import os
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxgrad.files.sheets import Sheet, write_sheets
from jaxgrad.report.rendering import version
from jaxgrad.studies.ratios import AMOUNTS, Settings, require_study, totals, with_figures

_FORMATS = dict.fromkeys(("ratio", "lower", "upper", "credible_ratio"), "0.0%") | {"credibility": "0.00"}
_FORMATS |= dict.fromkeys(("actual", "expected", "exposure", "variance"), "#,##0.00")


def _sheet(name: str, frame: pd.DataFrame) -> Sheet:
    formats = _FORMATS | {AMOUNTS + figure: form.replace("##0.00", "##0") for figure, form in _FORMATS.items()}
    if not (frame.actual % 1).any():
        formats["actual"] = "#,##0"
    return Sheet(name, frame, formats)


def _totals(study: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    return with_figures(totals(study, by), by, Settings(study.attrs["level"]))


def write_study_workbook(
    study: pd.DataFrame, path: str | os.PathLike[str], label: str, sources: Mapping[str, str]
) -> None:
    """The cells come first, under their own names, so that a program reads the workbook as it would the table."""
    require_study(study)
    about, by = study.attrs, study.attrs["by"]
    facts = [("Study", label), *sources.items(), (f"Standard, by {about['scale']}", about["standard"])]
    facts += [("Decrement", ", ".join(about["causes"])), ("Exposure", about["exposure"].capitalize())]
    facts.append(
        ("Limits", f"{100 * about['level']:g}%, for chance in the actual events. The standard is taken as given.")
    )
    facts += [("Warning", note) for note in about["notes"]]
    facts.append(("Written by", f"jaxgrad {version()}".strip()))
    basis = pd.DataFrame([fact for fact in facts if fact[1]], columns=["item", "basis"])
    sheets = [_sheet("Study", study), Sheet("Basis", basis), *[_sheet("Total", _totals(study, []))] * bool(by)]
    for number, name in enumerate(by if len(by) > 1 else (), 1):
        # A sheet's name is short, and has few characters to choose from.
        plain = name.replace("_", " ").strip()
        is_usable = len(plain) <= 28 and plain.replace(" ", "").isalnum()
        sheets.append(_sheet(f"By {plain if is_usable else f'column {number}'}", _totals(study, [name])))
    write_sheets(sheets, path)
