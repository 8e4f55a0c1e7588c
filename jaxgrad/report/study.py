"""The report of an experience study, and the section of it that a graduation's report shares."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxgrad.graduation import Graduation
from jaxgrad.graduation.experience import Experience
from jaxgrad.plot.studies import study_ratios
from jaxgrad.report.figures import image
from jaxgrad.report.rendering import write_page
from jaxgrad.studies.bands import read_bands
from jaxgrad.studies.ratios import AMOUNTS, METHODS, Settings, bases, require_study, totals, with_figures

_MOST_ROWS = 500
# A report lists the cells of several columns crossed only up to this many.
_MOST_CROSSED = 40
# Duplicate policies do not give a variance ratio as large as this.
MOST_POLICIES = 10.0
_BASES = {"lives": "By lives", "amounts": "By amounts", "weighted": "By amounts, or weighted lives"}


def _table(study: pd.DataFrame, by: Sequence[str], prefix: str, credible: bool) -> dict[str, Any]:
    """The figures by some columns, on one basis, with each kind of credibility that they allow."""
    sums, settings = totals(study, by), Settings(study.attrs["level"], None, study.attrs["tolerance"])
    sums = sums[[*by, *(name for name in sums.columns[len(by) :] if name.startswith(AMOUNTS) == bool(prefix))]]
    sums = sums.rename(columns={name: name.removeprefix(prefix) for name in sums.columns[len(by) :]})
    frame, methods = with_figures(sums, [], settings), METHODS[: 1 + ((sums.variance > 0).sum() > 1)] * credible
    blends = [with_figures(sums, [], settings._replace(credibility=method)) for method in methods]
    rows = [
        {
            "labels": [str(sums[name].iloc[i]) for name in by] or ["All"],
            "blends": [(blend.credibility[i], blend.credible_ratio[i]) for blend in blends],
            **row,
        }
        for i, row in enumerate(frame.head(_MOST_ROWS).to_dict("records"))
    ]
    basis = "amounts" if prefix else study.attrs["basis"]
    unstated = basis == "lives" and frame.variance.sum() > MOST_POLICIES * frame.expected.sum()
    return {
        "basis": _BASES["weighted" if unstated else basis],
        "methods": methods,
        "rows": rows,
        "hidden": len(frame) - len(rows),
        "total": with_figures(totals(sums, []), [], settings).iloc[0].to_dict(),
        "actual_form": ",.0f" if prefix or (frame.actual % 1 == 0).all() else ",.2f",
        "form": ",.0f" if frame.expected.max() >= 1e5 else ",.2f",
    }


def _section(study: pd.DataFrame, by: Sequence[str], credible: bool = True) -> dict[str, Any]:
    level, tolerance = study.attrs["level"], study.attrs["tolerance"]
    return {
        "by": [name.replace("_", " ") for name in by],
        "figure": image(3.1, lambda ax: study_ratios(study, *by, ax=ax), fitted=True) if len(by) < 2 else None,
        "tables": [_table(study, by, prefix, credible) for prefix in bases(study)],
        "level": level,
        "tolerance": tolerance,
        "full": (special.ndtri((1 + level) / 2) / tolerance) ** 2,
    }


def graduation_section(graduation: Graduation, found: Experience) -> dict[str, Any]:
    """A graduation's experience in bands of age: against its standard table, or else against its own rates."""
    expected = found.expected(graduation.standard or graduation.fit.model)
    used, single = (found.exposure > 0) | (found.deaths > 0), (found.end - found.start == 1) & (found.age % 1 == 0)
    if single.all():
        low, high, width = found.age.min(), found.age.max() + 1, 5 if len(found.age) > 15 else 1
        bands = read_bands("age", np.unique(np.arange(low - low % width, high + width, width).clip(low, high)), True)
        ages = bands.labels(bands.places(found.age), whole=True)
    else:
        names = [f"{x:g}" if x == last else f"{x:g}-{last:g}" for x, last in zip(found.age, found.last, strict=True)]
        ages = pd.Categorical(names, list(dict.fromkeys(names)), ordered=True)
    sums = {"actual": found.deaths, "expected": expected.deaths.values, "exposure": found.exposure}
    study = pd.DataFrame({"age": ages, **sums, "variance": expected.variance}).iloc[np.flatnonzero(used)]
    study.attrs = {"by": ("age",), "causes": graduation.causes, "basis": graduation.basis, "level": 0.95}
    study.attrs["tolerance"] = Settings().tolerance
    # Rates that were fitted to these same deaths leave nothing for credibility to weigh.
    return _section(study, ["age"], credible=graduation.standard is not None)


def write_study(
    study: pd.DataFrame, path: str | os.PathLike[str], label: str, sources: Mapping[str, str], period: str
) -> None:
    require_study(study)
    by = list(study.attrs["by"])
    is_short = len(study) <= _MOST_CROSSED
    groupings = [[name] for name in by] + [by] * (len(by) != 1 and is_short)
    sections = [_section(study, names) for names in groupings]
    cells = 0 if is_short or len(by) == 1 else len(study)
    write_page(
        "study.html",
        path,
        study=study.attrs,
        cells=cells,
        sections=sections,
        label=label,
        sources=sources,
        period=period,
    )
