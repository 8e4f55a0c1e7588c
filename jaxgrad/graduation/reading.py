"""Reading standard tables: XTbML, the Society of Actuaries' CSV export, and plain tables of age and rate."""

import io
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import Table, as_table, parse_xml, read_grid, read_table
from jaxgrad.files.formats.unpacking import read_bytes
from jaxgrad.files.options import fold
from jaxgrad.hazards.graduated.standard import DurationTable, StandardTable, age_ranges
from jaxgrad.hazards.surfaces.lexis import Improved, table_by_year
from jaxgrad.observations.aggregates import age_offset

RATES, _HAZARDS = ("q", "qx", "q_x", "q(x)", "rate"), ("hazard", "mu", "mx", "m_x", "m(x)")
_TIMES = ("age", "x", "duration", "policy_year", "policy year")
_XML = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*<")
# The reference in the XTbML that we write. Its layout is known, so nothing is guessed of it.
WRITER = "Written by jaxgrad"
_SCALE = (
    "The file says that it is a projection scale, so its figures are rates of improvement and not of mortality. "
    "Read it with read_improvement_scale (--improvement)."
)
_GRID = "row\\column"
_ATTAINED = re.compile(r"\[\s*x\s*[-\u2013\u2212]\s*\w\s*\]")
# The Society's files with a column that stands a row off, as the CMI's own workbooks show and nothing in them does.
# Each has a row, duration and rate that would move if the file were put right, and how far that column must move.
_MISPLACED = {"AM92": ((61, 1, 0.00868), -1), "TFC00": ((56, 4, 0.004661), 1)}


class _Part(NamedTuple):
    """One of the tables in a file of the Society's. `cells` holds (row, column, rate); a lone axis has no column."""

    description: str
    axes: list[str]
    scaling: str
    cells: list[tuple[float, float, float]]

    def require_fractions(self) -> None:
        if self.scaling.strip() not in ("", "0", "0.0"):
            raise DataError(f"The rates have the scaling factor {self.scaling}. Save them as plain fractions.")


class Published(NamedTuple):
    """A file in one of the Society's formats, what it says that its figures are, and whether we wrote it."""

    name: str
    parts: list[_Part]
    content: str
    ours: bool = False

    @property
    def is_scale(self) -> bool:
        return fold(self.content) == "projectionscale"


def read_source(path: Any, options: Mapping[str, Any]) -> Published | Table:
    """The tables in a file of the Society's, or else the file as a plain table."""
    if isinstance(path, str | os.PathLike) or hasattr(type(path), "read"):
        content = read_bytes(path)
        path = io.BytesIO(content)
        if _XML.match(content):
            root = parse_xml(path)
            return Published(*_from_xml(root), root.findtext("{*}ContentClassification/{*}TableReference") == WRITER)
        if rows := _society_rows(content, options):
            return Published(*_from_rows(rows, options.get("decimal")))
    return read_table(path, **options)


def read_standard_table(
    path: Any,
    *,
    age: str | None = None,
    q: str | None = None,
    hazard: str | None = None,
    where: Mapping[str, object] | None = None,
    part: int | None = None,
    **options: Any,
) -> Any:
    """Read a standard table, aggregate or select and ultimate. The format is found from the content.

    A plain table has a column of ages and one of rates. If it also has a column `duration`, the rows that have one
    are select rates at that attained age, in completed years (or policy years, if the least is 1), and the other
    rows are ultimate. A table by `duration` or `policy_year` alone, as of lapses, has the durations 0, 1 and so on
    as its ages. A column `age_definition` is obeyed.

    A table with several values in a column `year`, or with a column named for each year, gives a law by age and
    calendar year, with `period` and `cohort`. Any other gives a `StandardTable`.

    Args:
        path: XTbML, the Society of Actuaries' CSV export, or anything that `read_table` takes.
        age: In a plain table, the column of ages. The default is `age`, `x`, `duration` or `policy_year`.
        q: Its column of one-year rates. The default is `q`, `qx` or `rate`.
        hazard: Its column of hazards or central rates instead. Failing those above, it is `hazard`, `mu` or `mx`.
        where: Values that select its rows, such as `{"year": 2020}`.
        part: Which table to read, from 1, of a file of the Society's that holds several unrelated ones.
        **options: Those of `read_table`, such as `sheet` and `sex` for the ONS life tables.
    """
    name = Path(path).name if isinstance(path, str | os.PathLike) else ""
    try:
        if isinstance(table := read_source(path, options), Published):
            standard = _assemble(table.name, table.parts, table.ours, part)
            if table.is_scale:
                warnings.warn(_SCALE, DataWarning, stacklevel=2)
            return standard
        label = ", ".join(map(str, filter(None, [name, options.get("sheet"), options.get("sex")])))
        label += "".join(f", {key} {value}" for key, value in (where or {}).items())
        table = table.where(where or {})
        return _by_year(_each_year(table, age, q, hazard)) or _plain(table, age, q, hazard, label.lstrip(", "))
    except DataError as error:
        raise DataError(f"{name}: {error}" if name else str(error)) from None


def _number(text: str | None, place: str) -> float:
    try:
        return float(text or "")
    except ValueError:
        raise DataError(f"{(text or '')[:40]!r} is not a number, {place}.") from None


def _from_xml(root: Element) -> tuple[str, list[_Part], str]:
    parts = []
    for number, table in enumerate(root.iterfind("{*}Table"), 1):
        cells, place = [], f"in table {number}"
        for outer in table.iterfind("{*}Values/{*}Axis"):
            for cell in outer.iterfind(".//{*}Y"):
                if (cell.text or "").strip():
                    keys = [_number(key, place) for key in (outer.get("t"), cell.get("t") or "") if key is not None]
                    cells.append((keys[0], [*keys, np.nan][1], _number(cell.text, f"{place} at {keys[0]:g}")))
        axes = [axis.get("id", "") for axis in table.iterfind("{*}MetaData/{*}AxisDef")]
        description, scaling = (
            table.findtext(f"{{*}}MetaData/{{*}}{tag}") for tag in ("TableDescription", "ScalingFactor")
        )
        parts.append(_Part(description or "", axes, scaling or "", cells))
    name, content = (root.findtext(f"{{*}}ContentClassification/{{*}}{tag}") for tag in ("TableName", "ContentType"))
    return name or "", parts, content or ""


def _society_rows(content: bytes, options: Mapping[str, Any]) -> list[list[str]] | None:
    """The file's cells, if it is an export from the Society's site, as downloaded or saved again."""
    if not (re.search(rb"(?i)r\0?o\0?w\0?\\\0?c", content) or content.startswith((b"PK", b"\xd0\xcf"))):
        return None
    form = {key: options.get(key) for key in ("encoding", "separator")}
    if not content.startswith((b"PK", b"\xd0\xcf")) and not form["separator"]:
        mark = re.search(rb'(?i)row\\column"? *([,;\t|])', content.replace(b"\0", b""))
        form["separator"] = mark[1].decode() if mark else None
    rows = read_grid(io.BytesIO(content), options.get("sheet"), **form)
    return rows if any(fold(cell) == _GRID for row in rows for cell in row[:3]) else None


def _from_rows(rows: list[list[str]], decimal: str | None) -> tuple[str, list[_Part], str]:
    indent = next(i for row in rows for i, cell in enumerate(row[:3]) if fold(cell) == _GRID)
    facts: dict[str, list[str]] = {}
    parts: list[_Part] = []
    columns: list[str] | None = None
    for line, row in enumerate(rows, 1):
        first, *rest = row[indent:] or [""]
        key, place = fold(first), f"in row {line}"
        if key == _GRID:
            axes = next(([*filter(None, values)] for name, values in facts.items() if name.endswith("->id:")), ["Age"])
            description, scaling = ("".join(facts.get(name, [])) for name in ("tabledescription:", "scalingfactor:"))
            parts.append(_Part(description, axes, scaling, []))
            columns = rest
        elif columns is None or key.startswith("table#"):
            columns, facts[key] = None, rest
        elif any(rest):
            if any(rest[len(columns) :]):
                raise DataError(f"There are more rates than columns {place}.")
            for column, text in zip(columns, rest, strict=False):
                # No rate has thousands, so a comma in one can only be a decimal mark.
                if text := text.replace(decimal or ",", "."):
                    across = _number(column, f"above row {line}")
                    across = across if len(parts[-1].axes) > 1 else np.nan
                    parts[-1].cells.append((_number(first, place), across, _number(text, place)))
    return "".join(facts.get("tablename:", [])), parts, "".join(facts.get("contenttype:", []))


def _assemble(name: str, parts: list[_Part], ours: bool, part: int | None) -> StandardTable:
    if not parts or not all(each.cells for each in parts):
        raise DataError("The file holds no table of rates, or an empty one.")
    name, choices = (
        name.strip(),
        "; ".join(f"{i}: {each.description[-70:].strip()}" for i, each in enumerate(parts[:12], 1)),
    )
    if part is not None:
        if part not in range(1, len(parts) + 1):
            raise DataError(f"There is no part {part}. The parts are {choices}")
        parts = [parts[part - 1]]
    for each in parts:
        each.require_fractions()
    axes = [[fold(axis).removeprefix("attained") for axis in each.axes] for each in parts]
    cells = [np.array(each.cells) for each in parts]
    single = [np.isnan(each[:, 1]).all() for each in cells]
    if len(parts) == 1 and single[0] and axes[0][:1] in (["age"], ["duration"]):
        ages, _, rates = cells[0].T
        if axes[0][0] == "duration":
            return _by_duration(ages - (ages.min() >= 1), rates, name)
        return _table(ages, rates, name)
    if (
        len(parts) > 1
        and all(axis == ["age", "duration"] for axis in axes[:-1])
        and single[-1]
        and axes[-1][0] == "age"
    ):
        # A select period of one year is written as a single column.
        select = np.vstack(cells[:-1])
        if len(parts) == 2 or not np.isnan(select).any():
            selected, durations, rates = np.nan_to_num(select).T
            durations, (ages, _, q) = durations - (1 if ours else durations.min()), cells[-1].T
            if ours:
                return _table(ages, q, name, (selected, durations, rates))
            if _by_attained_age(parts[0].description, selected, durations):
                selected = selected - durations
            elif _ultimate_by_selection(selected, durations, rates, ages, q):
                ages = ages + durations.max() + 1
                warnings.warn(
                    f"The ultimate rates of {name!r} go on from the select rates in the same row, so they are read as "
                    f"those of the ages {age_ranges(ages)}, and not of the ages at selection that label them.",
                    DataWarning,
                    stacklevel=3,
                )
            return _table(ages, q, name, _put_right(name, selected, durations, rates))
    if len(parts) > 1:
        raise DataError(f"The file holds {len(parts)} tables. Choose one with part=. They are {choices}")
    scale = " If it is a scale of improvement, use read_improvement_scale." * ("year" in axes[0])
    raise DataError(f"The table is by {' and '.join(parts[0].axes)}, not by age alone or select and ultimate.{scale}")


def _by_attained_age(description: str, rows: np.ndarray, durations: np.ndarray) -> bool:
    """Whether a row of select rates is an attained age, as British tables are printed, and not an age at selection."""
    if _ATTAINED.search(description):
        return True
    # Each later year of the youngest or the oldest life selected then stands one row lower.
    years = np.unique(durations)
    ends = ([end(rows[durations == year]) - year for year in years] for end in (np.min, np.max))
    return len(years) > 1 and any(len(set(ages)) == 1 for ages in ends)


def _put_right(name: str, selected: np.ndarray, durations: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, ...]:
    if name not in _MISPLACED or _MISPLACED[name][0] not in zip(selected, durations, rates, strict=True):
        return selected, durations, rates
    (_, duration, _), shift = _MISPLACED[name]
    moved = selected + shift * (durations == duration)
    kept = np.isin(moved, selected)
    return moved[kept], durations[kept], rates[kept]


def _ultimate_by_selection(
    selected: np.ndarray, durations: np.ndarray, rates: np.ndarray, ages: np.ndarray, q: np.ndarray
) -> bool:
    """Whether the ultimate rates are a last column of the select table, labelled with its ages at selection."""
    last, period = durations == durations.max(), int(durations.max()) + 1
    if not np.array_equal(selected[last], ages) or len(ages) <= period or not ((rates > 0).all() and (q > 0).all()):
        return False
    # A last select rate is near the ultimate rate of its own age, which stands in one row or the other.
    in_row_above = np.median(rates[last][1:] / q[:-1])
    as_labelled = np.median(rates[last][: len(q) - period + 1] / q[period - 1 :])
    return bool(0.85 < in_row_above < 1.15 and as_labelled < 1 / 3)


def _table(ages: np.ndarray, q: np.ndarray, name: str, select: tuple[np.ndarray, ...] | None = None) -> StandardTable:
    distinct, counts = np.unique(ages, return_counts=True)
    if (counts > 1).any():
        raise DataError(
            f"There is more than one rate at age {age_ranges(distinct[counts > 1])}. Select one table's rows with "
            "where= (--standard-where)."
        )
    if select is None:
        return StandardTable(distinct, q[np.argsort(ages)], name)
    selected, durations, rates = select
    if not ((durations >= 0) & (durations < 200) & (durations % 1 == 0)).all():
        raise DataError("The durations of a select table must be whole years, under 200.")
    select_ages, row = np.unique(selected, return_inverse=True)
    places, counts = np.unique(row * 200 + durations.astype(int), return_counts=True)
    if (counts > 1).any():
        twice = age_ranges(select_ages[places[counts > 1] // 200])
        raise DataError(f"There is more than one select rate at a duration, for the age at selection {twice}.")
    matrix = np.full((len(select_ages), int(durations.max()) + 1), np.nan)
    matrix[row, durations.astype(int)] = rates
    return StandardTable(distinct, q[np.argsort(ages)], name, select_ages=select_ages, select=matrix)


def _by_duration(durations: np.ndarray, q: np.ndarray, name: str) -> DurationTable:
    table = _table(durations, q, name)
    return DurationTable(table.ages, table.q, name)


def _first_duration(table: Table, column: str, least: float) -> int | None:
    """What the table calls the first year after issue, if it is by duration."""
    for stated in (table.labels(name).levels for name in ("time_scale", "time scale") if name in table):
        if stated in (("duration",), ("policy_year",)):
            return int(stated == ("policy_year",))
    if fold(column) in ("policy_year", "policyyear"):
        return 1
    if fold(column) != "duration":
        return None
    # The crude rates that we write count from 0, wherever they begin.
    if least != 1 or ("central" in table and "initial" in table):
        return 0
    warnings.warn(
        "The table's durations begin at 1, so they are taken for policy years. If they are completed years, add a row "
        "for 0; if not, call the column policy_year.",
        DataWarning,
        stacklevel=4,
    )
    return 1


def _plain(table: Table, age: str | None, q: str | None, hazard: str | None, name: str) -> StandardTable:
    if q is not None and hazard is not None:
        raise DataError("Name the column of q or that of the hazard, not both.")
    if q is None and hazard is None:
        q, hazard = (next((name for name in names if name in table), None) for names in (RATES, _HAZARDS))
    if (rate := q or hazard) is None:
        raise DataError(f"Name the column of rates with q= or hazard= (--standard-option q=NAME). It is {table!r}.")
    if fold(rate) == "q" and len(parts := [column for column in table.names if column.startswith("dependent_")]) > 1:
        causes = ", ".join(column.removeprefix("dependent_") for column in parts)
        warnings.warn(f"The table's q is of {causes} together.", DataWarning, stacklevel=3)
    age = age or next((column for column in _TIMES if column in table), "age")
    (ages, widths), rates = table.ages(age), table.numbers(rate)
    if (bad := np.isnan(ages) | (np.isfinite(widths) & (widths != 1))).any():
        raise DataError(f"A standard table needs single ages, but {age!r} is not one in {table.describe_rows(bad)}.")
    if np.isnan(rates).all():
        raise DataError(f"The column {rate!r} holds no rates.")
    rates = rates if q else -np.expm1(-rates)
    first = _first_duration(table, age, ages.min())
    if first is not None or "duration" not in table:
        given = ages[~np.isnan(rates)]
        # Published tables leave the rate empty at ages that no one has reached.
        inside = (ages >= given.min()) & (ages <= given.max())
        if first is not None:
            return _by_duration(ages[inside] - first, rates[inside], name)
        return _table(ages[inside] + age_offset(table, age), rates[inside], name)
    codes, levels = table.labels("duration")
    texts = ["" if fold(level).startswith("ult") or level.endswith("+") else level for level in levels]
    durations = as_table({"duration": [*texts, ""]}).numbers("duration")[codes]
    select = ~np.isnan(durations)
    if select.all() or not select.any():
        if select.all():
            raise DataError("A select table needs ultimate rates too: rows whose duration is empty or 'ultimate'.")
        return _table(ages, rates, name)
    durations = durations[select] - (durations[select].min() == 1)
    return _table(ages[~select], rates[~select], name, (ages[select] - durations, durations, rates[select]))


def _each_year(table: Table, age: str | None, q: str | None, hazard: str | None) -> dict[float, StandardTable]:
    """The table of each calendar year, if there are several, in rows or in columns."""
    named = [name for name in table.names if re.fullmatch(r"[12]\d{3}", name.strip())]
    if not (q or hazard or any(name in table for name in (*RATES, *_HAZARDS))):
        return {float(name): _plain(table, age, name, None, "") for name in named}
    age = age or next((column for column in _TIMES[:2] if column in table), None)
    if age is None or "year" not in table or "duration" in table or not table.is_numeric("year"):
        return {}
    years = table.numbers("year")
    # A cohort's table has another year at each age.
    if not (years >= 1000).all() or len(np.unique(years)) in (1, len(table)):
        return {}
    return {year: _plain(table.take(years == year), age, q, hazard, "") for year in np.unique(years)}


def _by_year(tables: Mapping[float, StandardTable]) -> Improved | None:
    if len(tables) < 2:
        return None
    years = sorted(tables)
    ages = tables[years[0]].ages
    if other := [year for year in years if not np.array_equal(tables[year].ages, ages)]:
        raise DataError(f"Each year needs the same ages, and those of {other[0]:g} are not those of {years[0]:g}.")
    return table_by_year(ages, np.array(years), np.transpose([tables[year].q for year in years]))
