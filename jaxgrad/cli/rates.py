"""Turn records with ages or dates into a table of exposures and crude rates."""

import argparse
import sys
import warnings

from jaxgrad.cli import records
from jaxgrad.cli.reading import add_file_arguments, read
from jaxgrad.errors import DataWarning
from jaxgrad.files import write_csv, write_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    records.add_record_arguments(parser)
    records.add_table_arguments(
        parser, "age, duration, year or columns, separated by commas (default: age if it is known, else duration)"
    )


def run(arguments: argparse.Namespace) -> None:
    from jaxgrad import crude
    from jaxgrad.crude.clocks import SCALES
    from jaxgrad.crude.dated import LONGEST_LIFE

    records.keep_records(arguments)
    table = read(arguments)
    by = records.by_names(arguments, table, SCALES)
    # A year of duration is then exactly 1, as it is when the ages are not known.
    lives = records.read_lives(arguments, table, "duration" if "duration" in by and "age" not in by else None)
    lives = records.for_table(lives, arguments, [name for name in by if name.lower() not in SCALES])
    data, columns = lives.data, lives.columns
    if not lives.dated and data.lower.max() > LONGEST_LIFE:
        warnings.warn(
            f"{columns['exit']!r} reaches {data.lower.max():g}, so it is hardly in years. The table has a row for "
            "each unit of it. If it holds dates, give --birth or --issue.",
            DataWarning,
            stacklevel=1,
        )
    frame = crude.exposure_table(
        data, by or ("duration" if lives.are_durations else None), age_definition=arguments.age_definition,
        cause=arguments.decrement, amount=arguments.amount, level=arguments.level, **lives.origins,
    )  # fmt: skip
    if arguments.output in (None, "-"):
        write_csv(frame, sys.stdout)
    else:
        write_table(frame, arguments.output)
    causes = arguments.decrement or data.causes
    counted = f" ({', '.join(causes)})" if causes else "" if columns["event"] else " (every exit)"
    print(
        f"{records.records_counted(table, data)} Deaths: {frame.deaths.sum():,.10g}{counted}. "
        f"Years lived: {frame.central.sum():,.1f}. Rows: {len(frame):,}.",
        file=sys.stderr,
    )
