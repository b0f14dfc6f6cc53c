"""Warnings that point at the user's own line."""

from __future__ import annotations

import sys
import warnings
from types import FrameType


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside capmark, and how far up it is from this function's caller."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "capmark",
        "functools",
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, kind: str) -> None:
    """Warn with the statsmodels class of this name, which is slow to import until it is needed."""
    from statsmodels.tools import sm_exceptions

    warnings.warn(message, getattr(sm_exceptions, kind), stacklevel=caller()[1])
