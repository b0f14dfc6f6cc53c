"""The largest data that capmark takes. Each limit is far above any real study."""

from __future__ import annotations

from .errors import DataError

MAX_ROWS = 20_000_000
MAX_OCCASIONS = 5_000
MAX_STATES = 1_000
MAX_EVENTS = 30_000  # site names may be many, and the codes are 16-bit
MAX_CELLS = 2_000_000_000
MAX_COLUMNS = 50_000
MAX_COUNT = 1_000_000_000
MAX_FILE_BYTES = 2_000_000_000

_FEWER_ROWS = "Merge like animals into one row with a count, or split the data."
_FEWER_CODES = "Pool the states, and check that no identifier or measurement is read as an event."


def check_limit(number: int, limit: int, what: str, mend: str, source: str = "") -> None:
    """Refuse a number that is past its limit, and say what to reduce."""
    if number > limit:
        start = f"{source}: there" if source else "There"
        raise DataError(f"{start} are {number:,} {what}, and the limit is {limit:,}. {mend}")


def check_size(rows: int, occasions: int = 1, source: str = "") -> None:
    """Refuse histories that are too large, before any memory is taken for them."""
    check_limit(rows, MAX_ROWS, "rows", _FEWER_ROWS, source)
    check_limit(occasions, MAX_OCCASIONS, "occasions", "Pool them into longer periods.", source)
    check_limit(rows * occasions, MAX_CELLS, "cells (rows × occasions)", _FEWER_ROWS, source)


def check_states(number: int) -> None:
    """Refuse more states than a model could hold."""
    check_limit(number, MAX_STATES, "different states or event codes", _FEWER_CODES)


def check_events(number: int) -> None:
    """Refuse more event codes than the data can hold."""
    check_limit(number, MAX_EVENTS, "different event codes", _FEWER_CODES)


def check_bytes(size: int, source: str) -> None:
    """Refuse a file that is too large to read."""
    check_limit(size, MAX_FILE_BYTES, "bytes", _FEWER_ROWS, source)
