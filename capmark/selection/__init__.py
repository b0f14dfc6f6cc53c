"""Sets of models: fit them, rank them, and average over them."""

from capmark.selection.modelset import ModelSet, compare
from capmark.selection.strategies import fit_set

__all__ = ["ModelSet", "compare", "fit_set"]
