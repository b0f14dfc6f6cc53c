"""Tell a file's format from its name and its first lines."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from .biomeco import read_biomeco
from .files import FilePath, read_text
from .headed import read_headed
from .histories import Histories
from .inp import read_inp
from .table import read_table

READERS: dict[str, Callable[..., Histories]] = {
    "inp": read_inp,
    "headed": read_headed,
    "biomeco": read_biomeco,
    "table": read_table,
}
_COMMENTS = re.compile(r"/\*.*?(?:\*/|\Z)", re.DOTALL)


def format_of(path: FilePath) -> str:
    """The key in `READERS` of the reader that suits a file."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return "table"
    start = _COMMENTS.sub(" ", read_text(path)[0][:100_000])
    lines = [line.strip() for line in start.split("\n") if line.strip()][:20]
    if any(re.search(r'(?i)(^|[\s;,"])H:', line) for line in lines[:3]):
        return "headed"
    if len(lines) > 3 and re.fullmatch(r"\d+\s+\d+", lines[0]) and not lines[1][0].isdigit():
        return "biomeco"
    record = re.compile(r"[\w.]+\s+-?\d[^;,]*;")
    return "inp" if suffix == ".inp" or any(map(record.fullmatch, lines)) else "table"
