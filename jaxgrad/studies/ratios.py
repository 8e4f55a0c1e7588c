"""From a study's sums to its ratios, limits and credibility; and its totals by fewer columns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgrad.crude.confidence import divide, poisson_rate, tail_of
from jaxgrad.errors import DataError
from jaxgrad.studies.cells import SUMS
from jaxgrad.studies.credibility import buhlmann, limited_fluctuation

METHODS = ("limited_fluctuation", "buhlmann")
FIGURES = (*SUMS, "ratio", "lower", "upper", "credibility", "credible_ratio")
AMOUNTS = "amount_"


class Settings(NamedTuple):
    """How sums become figures."""

    level: float = 0.95
    credibility: str | None = None
    tolerance: float = 0.05


def _credible(ratio: np.ndarray, size: np.ndarray, settings: Settings) -> dict[str, np.ndarray]:
    known, credibility = size > 0, np.zeros(len(size))
    if settings.credibility == "buhlmann":
        if known.sum() < 2:
            raise DataError(
                "Bühlmann credibility needs two or more cells that expect events, to see how far cells differ. "
                "Make the study by a column or a time scale, or use limited fluctuation."
            )
        credibility[known], rest = buhlmann(ratio[known], size[known])
    else:
        tail = tail_of(settings.level)
        credibility[known], rest = limited_fluctuation(ratio[known], size[known], tail, settings.tolerance)
    return {"credibility": credibility, "credible_ratio": rest + credibility * (np.nan_to_num(ratio) - rest)}


def _figures(sums: Mapping[str, np.ndarray], settings: Settings) -> dict[str, np.ndarray]:
    actual, expected, exposure, variance = (sums[name] for name in SUMS)
    unit = divide(variance, expected, 1.0)
    rate = poisson_rate(actual, expected, unit, tail_of(settings.level))
    figures = {"actual": actual, "expected": expected, "ratio": rate["hazard"]}
    figures |= {"lower": rate["lower"], "upper": rate["upper"], "exposure": exposure, "variance": variance}
    if settings.credibility is None:
        return figures
    return figures | _credible(rate["hazard"], divide(expected, unit, 0.0), settings)


def bases(frame: pd.DataFrame) -> list[str]:
    """What the names of the figures begin with: nothing for lives, and then a prefix if there are amounts."""
    return [prefix for prefix in ("", AMOUNTS) if f"{prefix}expected" in frame]


def with_figures(sums: pd.DataFrame, by: Sequence[str], settings: Settings) -> pd.DataFrame:
    """The columns that a study is by, and then all its figures."""
    columns: dict[str, Any] = {name: sums[name] for name in by}
    for prefix in bases(sums):
        found = _figures({name: sums[prefix + name].to_numpy(float) for name in SUMS}, settings)
        columns |= {prefix + name: values for name, values in found.items()}
    return pd.DataFrame(columns)


def totals(study: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """A study's sums over all but some of the columns that it is by."""
    names = [prefix + name for prefix in bases(study) for name in SUMS]
    if not by:
        return study[names].sum().to_frame().T
    return study.groupby(list(by), observed=True, dropna=False)[names].sum().reset_index()


def require_study(study: Any) -> None:
    if not (isinstance(study, pd.DataFrame) and "by" in study.attrs and all(name in study for name in SUMS)):
        raise TypeError("This needs the frame that experience_study returns, with all its columns.")
