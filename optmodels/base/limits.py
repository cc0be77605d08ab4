"""Sizes past which a problem is refused at once, before it exhausts the memory."""

from optmodels.base.errors import SpecificationError

# A fit holds several matrices of this many numbers, 2.4 GB each.
MAX_NUMBERS = 300_000_000
# Dense factorisations and the weight matrix grow with the square of this.
MAX_COLUMNS = 5_000
# Every draw or replication is kept, at a kilobyte or more, and all starts are made at once.
MAX_REPS = 10_000_000
MAX_STARTS = 1_000_000


def require_size(rows: int, columns: int, what: str, advice: str) -> None:
    """Refuse a dense matrix of `rows` by `columns`, which are `what`, if it is too large."""
    if columns > MAX_COLUMNS:
        raise SpecificationError(
            f"There would be {columns:,} {what}; the limit is {MAX_COLUMNS:,}. {advice}"
        )
    if rows * columns > MAX_NUMBERS:
        raise SpecificationError(
            f"{rows:,} rows times {columns:,} {what} are {8e-9 * rows * columns:.1f} GB in one "
            f"matrix; the limit is {8e-9 * MAX_NUMBERS:.1f} GB. {advice}"
        )
