"""Refusing a formula that would make too many levels, columns or coefficients."""

from jaxgrad.errors import DataError
from jaxgrad.files import limits
from jaxgrad.files.limits import MAX_PARAMETERS, MAX_WIDE_DESIGN_CELLS, WIDE_DESIGN


def require_few_levels(name: str, levels: int, rows: int = 0) -> None:
    """With no count of `rows`, they are taken to be many."""
    thin = 0 < rows < levels * limits.ROWS_PER_CODED_LEVEL
    if levels > (limits.MAX_LEVELS if thin else limits.MAX_CODED_LEVELS):
        raise DataError(
            f"'{name}' has {levels:,} different values, and a category may have at most {limits.MAX_LEVELS:,}, or "
            f"{limits.MAX_CODED_LEVELS:,} with {limits.ROWS_PER_CODED_LEVEL} rows for each. "
            "If it is an identifier, leave it out; to fit each group apart, use fit_each."
        )


def require_few_coefficients(text: str, number: int, rows: int = 0) -> None:
    """With no count of `rows`, they are taken to be many."""
    if number > (MAX_PARAMETERS if 0 < rows < number else limits.MAX_CODED_PARAMETERS):
        raise DataError(
            f"The formula {text!r} would make {number:,} parameters, and the limit is {MAX_PARAMETERS:,}, or "
            f"{limits.MAX_CODED_PARAMETERS:,} with those of large factors if there are more rows than that."
        )


def require_few_columns(text: str, columns: int, rows: int = 0) -> None:
    if columns > MAX_PARAMETERS:
        raise DataError(f"The formula {text!r} would make {columns:,} parameters, and the limit is {MAX_PARAMETERS:,}.")
    if columns > WIDE_DESIGN and columns * rows > MAX_WIDE_DESIGN_CELLS:
        raise DataError(
            f"The formula {text!r} would make {columns:,} columns of {rows:,} rows, over the limit of "
            f"{MAX_WIDE_DESIGN_CELLS:,} values. Use fewer levels or knots, or fit a stream of batches."
        )
