"""Histories as text, packed or one column per occasion, turned into an array of event numbers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import limits
from .errors import DataError, Where, counted, first, show, warn
from .labels import MISSING, as_text, check_levels, distinct, first_place, natural_sort
from .numerals import NUMBER, SCIENTIFIC

Encoded = tuple[np.ndarray, tuple[str, ...]]

_CODES = "Write 0 for not seen, . for not looked for, or the event's code."
_PLACEHOLDERS = MISSING | set("-–—−_") | {"--"}
_PUNCTUATION = set(",;:'\"/\\|")
_TRUTH = {"true": "1", "false": "0"}
# Control characters, and full-width digits, whose zero would count as an encounter.
_SLIP = re.compile(r"[\x00-\x1f\x7f]|^[０-９]$")
_SEPARATOR = re.compile(r"[,\s]")
# The two ways of making a spreadsheet keep leading zeros.
_GUARDED = re.compile(r"""'([^']*)'?|="(.*)\"""")


def event_text(value: Any) -> str:
    """One cell of a history as its event code."""
    text = as_text(value)
    return "0" if text and not text.strip("0") else _TRUTH.get(text.lower(), text)


def number_events(texts: Sequence[str], place: Where) -> Encoded:
    """The number of each code (0 unseen, −1 not looked for, j for the j-th event), and the events.

    `place` names a cell that holds the i-th code.
    """
    found = set(texts) - {"0", "."}
    limits.check_events(len(found))
    for i, text in enumerate(texts):
        if not text:
            raise DataError(f"{place(i)}: the history has an empty cell (missing value). {_CODES}")
        measurement = NUMBER.fullmatch(text) and not text.isalnum()
        if text.lower() in _PLACEHOLDERS or measurement or _SLIP.search(text):
            raise DataError(f"{place(i)}: {show(text)} is not an event code. {_CODES}")
    check_levels("the event codes", texts, place)
    words = [text for text in found if not text.isdigit()]
    if words in (["O"], ["o"]) and len(found) > 1:
        warn(
            f"{place(texts.index(words[0]))}: the letter {words[0]} counts as an encounter. "
            "If it stands for a zero, correct it."
        )
    negatives = sorted(text for text in words if text.lower() in ("n", "no"))
    if negatives and "0" not in texts and any(text.lower() in ("y", "yes") for text in words):
        warn(
            f"{place(texts.index(negatives[0]))}: {show(negatives[0])} counts as an encounter. "
            "If it means not seen, write 0."
        )
    events = tuple(natural_sort(found))
    numbers = {".": -1, "0": 0} | {event: j for j, event in enumerate(events, start=1)}
    return np.array([numbers[text] for text in texts], dtype=np.int16), events


def encode_columns(columns: Sequence[pd.Series], where: Where) -> Encoded:
    """Encode one column per occasion."""
    limits.check_size(len(columns[0]), len(columns))
    codes = np.empty((len(columns), len(columns[0])), dtype=np.int16)
    known: dict[str, int] = {}
    for k, column in enumerate(columns):
        index, values = distinct(column)
        limits.check_events(len(values) - 2)
        numbers = [known.setdefault(event_text(value), len(known)) for value in values]
        limits.check_events(len(known) - 2)
        codes[k] = np.array(numbers, dtype=np.int16)[index]

    def place(code: int) -> str:
        row = first((codes == code).any(axis=0))
        return f"{where(row)}, column {show(columns[first(codes[:, row] == code)].name)}"

    renumbered, events = number_events(list(known), place)
    return np.ascontiguousarray(renumbered[codes].T), events


def encode_strings(column: pd.Series, where: Where) -> Encoded:
    """Encode a column of strings: one character per occasion, or codes between commas or blanks."""
    index, values = distinct(column)
    place = first_place(index, where)
    for i, value in enumerate(values):
        if not isinstance(value, str):
            raise _not_text(column, value, place(i))
    texts = [_unguard(value.strip()) for value in values]
    for i, text in enumerate(texts):
        if text in ("", "NA", "nan", "NaN"):
            raise DataError(f"{place(i)}: the history is empty. Fill it in, or remove the row.")
        if "+" in text and SCIENTIFIC.fullmatch(text):
            raise _lost_zeros(f"{place(i)}: the history {show(text)} is a rounded number.")
    if all(_SEPARATOR.search(text) for text in texts):
        cells = [_split(text) for text in texts]
        limits.check_size(len(index), _common_length(cells, texts, index, place))
        table = pd.DataFrame(cells, columns=range(1, len(cells[0]) + 1))
        codes, events = encode_columns([table[k] for k in table], place)
    else:
        limits.check_size(len(index), _common_length(texts, texts, index, place))
        codes, events = _encode_packed(texts, place)
    return codes[index], events


def packed(codes: np.ndarray, events: Sequence[str]) -> list[str]:
    """Each history as a string, for events of one character each."""
    points = np.array([ord(code) for code in ("0", *events, ".")], dtype="<u4")
    return np.ascontiguousarray(points[codes]).view(f"<U{codes.shape[1]}").ravel().tolist()


def separated(codes: np.ndarray, events: Sequence[str]) -> list[str]:
    """Each history as codes between commas, quoted as in a CSV file."""
    texts = ("0", *events, ".")
    quoted = ['"' + t.replace('"', '""') + '"' if set(t) & set(',"') else t for t in texts]
    return [",".join(row) for row in np.array(quoted, dtype=object)[codes].tolist()]


def _split(text: str) -> list[str]:
    if "," not in text:
        return text.split()
    if '"' not in text:
        return text.split(",")
    try:
        return next(csv.reader([text], skipinitialspace=True))
    except csv.Error:
        return [text]


def _encode_packed(texts: list[str], place: Where) -> Encoded:
    joined = "".join(texts)
    if joined.isascii():
        points = np.frombuffer(joined.encode(), dtype=np.uint8)
    else:
        points = np.frombuffer(joined.encode("utf-32-le", "surrogatepass"), dtype="<u4")
    present = np.zeros(int(points.max()) + 1, dtype=bool)
    present[points] = True
    characters = [chr(point) for point in np.flatnonzero(present)]

    def cell(i: int) -> str:
        row, k = divmod(joined.index(characters[i]), len(texts[0]))
        return f"{place(row)}, occasion {k + 1}"

    for i, character in enumerate(characters):
        if character in _PUNCTUATION:
            raise DataError(f"{cell(i)}: {show(character)} is not an event code. {_CODES}")
    lookup = np.zeros(len(present), dtype=np.int16)
    lookup[present], events = number_events([c.strip() for c in characters], cell)
    return lookup[points].reshape(len(texts), -1), events


def _unguard(text: str) -> str:
    guarded = text[:1] in "'=" and _GUARDED.fullmatch(text)
    return (guarded[1] or guarded[2] or "") if guarded else text


def _common_length(
    histories: Sequence[Sequence[str]], texts: list[str], index: np.ndarray, place: Where
) -> int:
    lengths = np.array([len(history) for history in histories])
    if all(re.fullmatch(r"[1-9][0-9]*\.0", text) for text in texts) and len(texts) > 2:
        raise _lost_zeros(f"{place(0)}: the history {show(texts[0])} is written as a decimal.")
    if lengths.min() == lengths.max():
        return int(lengths[0])
    if all(text.isdigit() and (text[0] != "0" or text == "0") for text in texts):
        i = first(lengths < lengths.max())
        raise _lost_zeros(
            f"{place(i)}: the history {show(texts[i])} has length {lengths[i]}, but the longest "
            f"has {lengths.max()}, and none starts with 0.",
            width=int(lengths.max()),
        )
    usual = Counter(lengths[index].tolist()).most_common(1)[0][0]
    i, j = first(lengths != usual), first(lengths == usual)
    raise DataError(
        f"{place(i)}: the history {show(texts[i])} has {counted(lengths[i], 'occasion')}, but "
        f"{show(texts[j])} ({place(j)}) has {usual}. All must have the same length: write 0 for "
        "not seen, also before the first capture, and . for not looked for."
    )


def _lost_zeros(symptom: str, name: Any = "ch", width: int | str = "n_occasions") -> DataError:
    return DataError(
        f"{symptom} A spreadsheet or pandas.read_csv seems to have read the histories as numbers, "
        "which drops leading zeros (0011 becomes 11). Read the original as text, with "
        f"pandas.read_csv(path, dtype={{{name!r}: str}}) or a spreadsheet column formatted as "
        "Text. If no history is longer than 15 occasions, you can instead put the zeros back: "
        f"frame[{name!r}] = frame[{name!r}].astype(int).astype(str).str.zfill({width})."
    )


def _not_text(column: pd.Series, value: Any, place: str) -> DataError:
    symptom = f"{place}: the history {show(value)} in column {show(column.name)} is not text."
    if isinstance(value, int | float | np.number):
        return _lost_zeros(symptom, column.name)
    return DataError(f"{symptom} Give strings such as '0110', or list one column per occasion.")
