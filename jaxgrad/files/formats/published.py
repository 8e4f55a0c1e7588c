"""The layouts of the Human Mortality Database and of the ONS national life tables."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files.formats.layout import Row
from jaxgrad.files.options import fold, option
from jaxgrad.files.table import Table, listing
from jaxgrad.files.values.cells import cell_text

_SEXES = {
    **dict.fromkeys(("male", "males", "m", "men"), "male"),
    **dict.fromkeys(("female", "females", "f", "women"), "female"),
    **dict.fromkeys(("total", "both", "all", "persons"), "total"),
}
_QUANTITIES = {"deaths": "deaths", "exposure to risk": "exposure", "death rates": "mx", "population size": "population"}
_HMD_TITLE = re.compile(
    rf"(.*?),? +({'|'.join(_QUANTITIES)}|life tables) +\(([^)]*)\)(?:,? +(males|females|total))?", re.IGNORECASE
)


class Title(NamedTuple):
    """What the first line of a Human Mortality Database file says it holds."""

    country: str
    quantity: str
    grid: str
    sex: str | None


def normal_sex(sex: str) -> str:
    if fold(str(sex)) not in _SEXES:
        raise DataError(f"sex must be 'female', 'male' or 'total', not {sex!r}.")
    return _SEXES[fold(sex)]


def hmd_title(titles: Sequence[Row]) -> Title | None:
    match = _HMD_TITLE.match(" ".join(titles[0].filled)[:300]) if len(titles) == 1 else None
    if not match:
        return None
    return Title(match[1], _QUANTITIES.get(match[2].lower(), "life table"), match[3], _SEXES.get(fold(match[4] or "")))


def hmd_years(table: Table, title: Title) -> Table:
    """The table with calendar years in `year`, which the file may use for something else."""
    if "year" not in table:
        return table
    name = table.find("year")
    if title.grid.lower().startswith("cohort"):
        table = replace(table, names=tuple("cohort" if column == name else column for column in table.names))
        if title.grid.endswith("1x1") and "age" in table:
            note = "The file's Year is the year of birth. It is now `cohort`, and `year` is that plus the age."
            table = table.with_columns({name: table.numbers("cohort") + table.ages("age")[0]})
        else:
            note = "The file's Year is the year of birth, and is now `cohort`."
        return replace(table, notes=(*table.notes, note))
    raw, cells = table._coded(name)
    texts = np.array([cell_text(cell).strip() for cell in cells.raw])[raw]
    # Where the territory changed, 1959- is the population just before 1 January, and 1959+ that from then on.
    if not all(re.fullmatch(r"\d{4}[-+]?", text) for text in np.unique(texts)):
        return table
    before = np.char.endswith(texts, "-")
    if not (before.any() or np.char.endswith(texts, "+").any()):
        return table
    table = table.with_columns({name: np.char.rstrip(texts, "+-").astype(float)}).take(~before)
    note = f"Skipped {before.sum():,} rows of the former territory, in {listing(np.unique(texts[before]).tolist())}."
    return replace(table, notes=(*table.notes, note))


def hmd_for_sex(table: Table, title: Title | None, sex: str, default: str) -> Table:
    """The year, the age and the one sex's figures, under the name of what they count."""
    if title and title.sex:
        if title.sex != sex:
            raise DataError(f"The file is the life table for the sex {title.sex!r}, not {sex!r}.")
        return table
    if not all(name in table for name in ("year", "age", sex)):
        raise DataError(
            f"{option('sex')} chooses among the columns of a Human Mortality Database file or an ONS life table, "
            "and this is neither. To select rows, use .where({'sex': ...}) (--where sex=...)."
        )
    if title is None and default == "":
        raise DataError("The file has lost its title line, which says what it counts. Use the sex's column by name.")
    kept = [name for name in ("year", "age", "cohort") if name in table]
    sources = tuple(table._column(name) for name in (*kept, sex))
    return replace(table, names=(*kept, title.quantity if title else default), _sources=sources)


def check_hmd_pair(first: Title | None, second: Title | None) -> None:
    if second and second.quantity != "exposure":
        raise DataError(f"{option('exposures')} must name the file of exposures, but that one holds {second.quantity}.")
    if first and first.quantity == "exposure":
        raise DataError("Both files hold exposures. Name the file of deaths first.")
    if first and second and (first.country, first.grid) != (second.country, second.grid):
        raise DataError(
            f"The deaths are for {first.country} ({first.grid}), but the exposures are for {second.country} "
            f"({second.grid}). Use two files of the same country and kind."
        )


def _positions(table: Table, keys: Sequence[str], what: str) -> dict[tuple[str, ...], int]:
    columns = [np.array([*levels, ""])[codes].tolist() for codes, levels in map(table.labels, keys)]
    positions: dict[tuple[str, ...], int] = {}
    for position, key in enumerate(zip(*columns, strict=True)):
        if positions.setdefault(key, position) != position:
            rows = table.describe_rows([positions[key], position])
            raise DataError(f"The {what} have the same year and age ({', '.join(key)}) in {rows}. Remove one.")
    return positions


def join_exposures(deaths: Table, exposures: Table) -> Table:
    """Deaths and exposures side by side, matched by year and age. A figure that one file lacks is missing."""
    keys = [name for name in ("year", "age", "cohort") if name in deaths and name in exposures]
    left, right = _positions(deaths, keys, "deaths"), _positions(exposures, keys, "exposures")
    found = np.array([right.get(key, -1) for key in left])
    if (found < 0).all():
        raise DataError("The deaths and the exposures have no year and age in common.")
    notes = [*deaths.notes, *(f"In the exposures: {note}" for note in exposures.notes)]
    if (found < 0).any():
        notes.append(f"No exposure is given for {deaths.describe_rows(found < 0)}.")
    if spare := [position for key, position in right.items() if key not in left]:
        notes.append(f"Skipped the exposures for which no deaths are given: {exposures.describe_rows(spare)}.")
    exposure = np.where(found < 0, np.nan, exposures.numbers("exposure")[found])
    return replace(deaths.with_columns({"exposure": exposure}), notes=tuple(notes))


def find_sexes_side_by_side(head: Sequence[Row]) -> tuple[int, dict[str, dict[str, int]]] | None:
    """The position of the header of two life tables side by side, and each sex's columns by name."""
    for position, row in enumerate(head[:30]):
        names = [fold(cell_text(cell)) for cell in row.cells]
        if names.count("qx") != 2 or not position:
            continue
        above = next((other for other in reversed(head[:position]) if other.filled), row)
        starts = {index: _SEXES.get(fold(cell_text(cell))) for index, cell in enumerate(above.cells)}
        sexes = [sex for sex in starts.values() if sex]
        ages = [index for index, name in enumerate(names) if name in ("x", "age", "agex")]
        if len(set(sexes)) != 2 or len(sexes) != 2 or not ages:
            continue
        # A sex's name may be centered over its table, so the tables are told apart by where names repeat.
        tables: list[dict[str, int]] = [{"age": ages[0]}, {"age": ages[-1]}]
        for index, name in enumerate(names):
            if name and index not in ages:
                spelled = cell_text(row.cells[index]).strip()
                tables[spelled in tables[0]][spelled] = index
        return position, dict(zip(sexes, tables, strict=True))
    return None


def rows_for_sex(rows: Sequence[Row], start: int, tables: dict[str, dict[str, int]], sex: str | None) -> list[Row]:
    """One sex's table, header first, out of two side by side."""
    if sex not in tables:
        raise DataError(
            "The sheet holds two life tables side by side. "
            f"Choose one with {' or '.join(option('sex', name) for name in tables)}."
        )
    columns = tables[sex]
    body = [
        Row(row.line, [row.cells[index] if index < len(row.cells) else "" for index in columns.values()])
        for row in rows[start + 1 :]
    ]
    return [Row(rows[start].line, list(columns)), *body]
