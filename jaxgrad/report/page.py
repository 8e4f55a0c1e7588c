"""`write_report`, and what the report of a graduation says."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgrad.crude.confidence import divide
from jaxgrad.fitting.fitted import Fit
from jaxgrad.graduation import Graduation
from jaxgrad.graduation.choice import HEADINGS
from jaxgrad.graduation.experience import Experience, experience
from jaxgrad.graduation.life_tables import closed_rates
from jaxgrad.graduation.statistics import standardize
from jaxgrad.graduation.testing import LEAST_EXPECTED, own_data
from jaxgrad.hazards.graduated.closed import closing_of
from jaxgrad.observations import CENTRAL, INITIAL, LIVES
from jaxgrad.observations.rows import needs_central_rate
from jaxgrad.report.figures import closed_figure, figures
from jaxgrad.report.rendering import write_page
from jaxgrad.report.study import MOST_POLICIES, graduation_section, write_study

_TITLES = {
    "chi_square": "Chi-square",
    "standardized_deviations": "Standardized deviations",
    "signs": "Signs",
    "grouping_of_signs": "Grouping of signs",
    "serial_correlation": "Serial correlation",
    "cumulative_deviations": "Cumulative deviations",
    "smoothness": "Smoothness",
}
_BASES = {"lives": "Numbers of lives, not amounts", "amounts": "Amounts", "weighted": "Amounts, or weighted lives"}
_UNSTATED = "Amounts, to judge by the variance ratio"
_BIRTHDAYS = {0.0: "Age last birthday", 0.5: "Age nearest birthday", 1.0: "Age next birthday"}


def _experience(graduation: Graduation, found: Experience) -> dict[str, Any]:
    """The data by age with what the graduation expects of them, and the facts that describe them."""
    expected = found.expected(graduation.fit.model)
    widths, ratios = found.end - found.start, found.ratio[found.exposure > 0]
    columns = {
        "age": [
            f"{x:g}" if w <= 1 else f"{x:g}\N{EN DASH}{x + w - 1:g}" for x, w in zip(found.age, widths, strict=True)
        ],
        "exposure": found.exposure,
        "deaths": found.deaths,
        "expected": expected.deaths.values,
        "crude": divide(found.deaths, found.exposure),
        "percent": 100 * divide(found.deaths, expected.deaths.values),
        "enough": expected.deaths.values / found.ratio >= LEAST_EXPECTED,
        "z": np.where(
            found.exposure > 0, standardize(found.deaths - expected.deaths.values, expected.variance), np.nan
        ),
    }
    least, most = f"{ratios.min():.4g}", f"{ratios.max():.4g}"
    models = {INITIAL: "Binomial, on initial exposure", LIVES: "Individual records"}
    return {
        "rows": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
        "deaths": found.deaths.sum(),
        "exposure": found.exposure.sum(),
        "expected": expected.deaths.values.sum(),
        "ages": f"{found.age.min():g} to {found.age.max():g}",
        "definition": _BIRTHDAYS.get(float(np.median(found.age - found.start)), "As stated"),
        "model": models.get(found.kind, "Poisson, on central exposure"),
        "period": graduation.period or "Not stated in the data",
        "decrement": ", ".join(graduation.causes) or "Deaths, or whatever exits the data count: they name no cause",
        "basis": _BASES[graduation.basis] if graduation.basis != "lives" or ratios.max() < MOST_POLICIES else _UNSTATED,
        "banded": found.kind == CENTRAL and needs_central_rate(found.start, found.end).any(),
        "rate": "q" if found.kind == INITIAL else "hazard",
        "ratio": least if least == most else f"{least} to {most}",
        "deaths_form": ",.0f" if (found.deaths % 1 == 0).all() else ",.2f",
    }


def write_report(
    graduation: Graduation | Fit | pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    label: str = "",
    sources: Mapping[str, str] | None = None,
    period: str = "",
    ages: Any = None,
) -> None:
    """Write the report of a graduation or a study as one HTML file, for screen and print, that needs no network.

    The write is atomic, and all text that is given stays text.

    Args:
        graduation: The result of `graduate`, of `close_table` on that, or of `experience_study`.
        path: The file.
        label: The experience's name, for the title.
        sources: Facts to list with the data, such as the file that they came from.
        period: The period observed, in place of the years that the data show.
        ages: Those of a closed table, if not all that it has.
    """
    if isinstance(graduation, pd.DataFrame):
        write_study(graduation, path, label, sources or {}, period)
        return
    closed = graduation if isinstance(graduation, Fit) and closing_of(graduation.model) else None
    graduation = getattr(closed, "origin", graduation)
    if ages is not None and closed is None:
        raise ValueError("ages is for a closed table. For a graduation, give them to graduate.")
    if not isinstance(graduation, Graduation):
        raise TypeError("A report needs the result of graduate. For one fit, use graduate(data, [fit]).")
    graduation = dataclasses.replace(graduation, period=period or graduation.period)
    fit, table, candidates = graduation.fit, graduation.table, graduation.candidates
    if closed is not None:
        table = closed_rates(closed, table, ages)
    smallest = table.q[table.q > 0].min() if (table.q > 0).any() else 1.0
    found = experience(own_data(graduation.fit, None))
    write_page(
        "page.html",
        path,
        graduation=graduation,
        closing=closed and closed.message.removeprefix(fit.message).strip(),
        cautions=getattr(closed, "cautions", ()),
        label=label,
        sources=sources or {},
        fixed=fit.fixed,
        data=_experience(graduation, found),
        study=graduation_section(graduation, found),
        parameters=fit.summary().reset_index().to_dict("records") if fit.penalty is None else [],
        candidates=candidates.reset_index().to_dict("records"),
        best={name: candidates[name].min() for name in ("aic", "bic")},
        table=table.to_dict("records"),
        rate_form=f".{min(max(6, 2 - math.floor(math.log10(smallest))), 10)}f",
        level=graduation.tests["chi_square"].level,
        figures=figures(graduation) | ({} if closed is None else {"closed": closed_figure(graduation.table, table)}),
        headings=HEADINGS,
        titles=_TITLES,
    )
