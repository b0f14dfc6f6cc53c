"""E-SURGE's pattern files, which GEPAT saves."""

from __future__ import annotations

import re
from collections.abc import Iterator

from . import limits
from .errors import DataError, counted, show
from .files import FilePath, Source, read_text

_KINDS = ("initial", "transition", "event")
_SIZE = re.compile(r"[0-9]{1,9}")
_SYMBOL = re.compile(r"[-*]|[^\W\d_]\w*")
_MEND = "Correct the file, or save the patterns again from E-SURGE."


class _Lines:
    """The lines that are not blank or ``%`` comments, as words, one after another."""

    def __init__(self, text: str, source: Source) -> None:
        numbered = enumerate(map(str.split, text.split("\n")), start=1)
        self.rest: Iterator[tuple[int, list[str]]] = (
            (line, words) for line, words in numbered if words and not words[0].startswith("%")
        )
        self.source = source
        self.line = 1

    def error(self, cause: str) -> DataError:
        return DataError(f"{self.source.at(self.line)}: {cause}. {_MEND}")

    def words(self, what: str) -> list[str]:
        self.line, words = next(self.rest, (self.line, []))
        if not words:
            raise self.error(f"the file ends here, before {what}")
        return words

    def sizes(self, number: int, what: str) -> tuple[list[int], str]:
        """A line that starts with `number` positive integers, and the rest of that line."""
        words = self.words(what)
        sizes = [int(word) for word in words[:number] if _SIZE.fullmatch(word)]
        if len(sizes) < number or not all(sizes) or (number == 1 and len(words) > 1):
            raise self.error(f"expected {what}, but found {show(' '.join(words))}")
        return sizes, " ".join(words[number:])


def read_pat(path: FilePath) -> dict[str, list[tuple[str, str]]]:
    """Read the steps in an E-SURGE ``.pat`` file.

    Parameters
    ----------
    path : str or Path
        The file.

    Returns
    -------
    dict
        Under ``"initial"``, ``"transition"`` and ``"event"``, each step's name and pattern, in
        order. A step with no name is named for its kind, and a repeated name gets a number.

    Raises
    ------
    DataError
        If the file is faulty.
    """
    lines = _Lines(*read_text(path))
    if lines.sizes(1, "3, the number of kinds of step")[0] != [len(_KINDS)]:
        raise lines.error("a pattern file starts with 3, for initial, transition and event steps")
    steps: dict[str, list[tuple[str, str]]] = {kind: [] for kind in _KINDS}
    taken: set[str] = set()
    for kind in _KINDS:
        for k in range(lines.sizes(1, f"the number of {kind} steps")[0][0]):
            step = f"{kind} step {k + 1}"
            (height, width), given = lines.sizes(2, f"the numbers of rows and columns of {step}")
            limits.check_states(max(height, width))
            rows = [_row(lines, width, step) for _ in range(height)]
            name, number = given or kind, 1
            while name in taken:
                number += 1
                name = f"{given or kind}_{number}"
            taken.add(name)
            steps[kind].append((name, "; ".join(rows)))
    lines.line, extra = next(lines.rest, (0, []))
    if extra:
        raise lines.error(f"{show(' '.join(extra))} follows the last event step")
    return steps


def _row(lines: _Lines, width: int, step: str) -> str:
    symbols = lines.words(f"the end of {step}")
    if len(symbols) != width:
        raise lines.error(f"this row has {counted(len(symbols), 'symbol')}, but {step} has {width}")
    for symbol in symbols:
        if not _SYMBOL.fullmatch(symbol):
            raise lines.error(f"{show(symbol)} is not a letter, - or *")
    return " ".join(symbols)
