"""The figures behind ``Results.plot`` and ``ModelSet.plot``. Importing this imports matplotlib."""

from capmark.plots.choose import plot_fit, plot_set

__all__ = ["plot_fit", "plot_set"]
