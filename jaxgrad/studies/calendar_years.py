"""The calendar years that lives pass through."""

import numpy as np

from jaxgrad.crude.clocks import clock_for
from jaxgrad.crude.spells import read_spells
from jaxgrad.errors import DataError
from jaxgrad.observations import Observations
from jaxgrad.observations.arguments import Column
from jaxgrad.observations.rows import last_seen, require_observations, source_table
from jaxgrad.observations.scales import ORIGIN
from jaxgrad.studies.pieces import cut


def years_lived(data: Observations, birth: Column = None) -> tuple[int, int]:
    """The first and the last, from dates or else from a column `year`."""
    table = source_table(data)
    if data.kind is None and (ORIGIN in table or birth is not None):
        years = np.concatenate(clock_for(data, "year", 0.0, birth, None).years(data.entry, last_seen(data)))
    elif "year" in table:
        years = table.numbers("year")
    else:
        raise DataError("An improvement needs the calendar years. Give dates, or --birth, or a column year.")
    if not np.nanmax(years) - np.nanmin(years) < 500:
        raise DataError(f"The years run from {np.nanmin(years):g} to {np.nanmax(years):g}. Are they calendar years?")
    return int(np.nanmin(years)), int(np.nanmax(years))


def split_by_year(data: Observations, *, birth: Column = None, name: str = "year") -> Observations:
    """Cut each spell at every new year, so that a formula can read the calendar year that is being lived.

    The pieces still count as one life, as those of `split` do.

    Args:
        data: Lives with exact times in years, as from `crude.from_dates`.
        birth: For other lives, the date or decimal year of time 0.
        name: The new column, of whole years.
    """
    require_observations(data)
    if name in source_table(data):
        raise DataError(f"The table already has a column {name!r}. Pass another name.")
    spells = read_spells(data, "Splitting by year")
    blocks = [
        (*each[:4], each.years["year"]) for each in cut(spells, {"year": clock_for(data, "year", 0.0, birth, None)})
    ]
    if not blocks:
        raise DataError("No life was observed for any time.")
    row, start, end, final, year = map(np.concatenate, zip(*blocks, strict=True))
    rows = data[row]
    return rows.replace(
        entry=start,
        lower=end,
        upper=np.where(final & np.isfinite(rows.upper), end, np.inf),
        cause=np.where(final, rows.cause, -1),
        table=source_table(data).take(row).with_columns({name: year}),
        life=row if data.life is None else rows.life,
    )
