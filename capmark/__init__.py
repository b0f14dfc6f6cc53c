"""Survival, dispersal and recruitment from the encounter histories of marked animals."""

from capmark._version import __version__
from capmark.data import DataError, Histories, read_biomeco, read_headed, read_inp, read_table
from capmark.formula.errors import FormulaError
from capmark.inference.gof import gof
from capmark.inference.results import Results
from capmark.models.multievent import Multievent, read_pat
from capmark.models.multistate import CJS, Multistate
from capmark.models.step import Step

__all__ = [
    "CJS",
    "DataError",
    "FormulaError",
    "Histories",
    "Multievent",
    "Multistate",
    "Results",
    "Step",
    "__version__",
    "gof",
    "read_biomeco",
    "read_headed",
    "read_inp",
    "read_pat",
    "read_table",
]

_LATER = {
    "LeaveSettle": "models.leave_settle",
    "SiteFidelity": "models.site_fidelity",
    "SpatialRecruitment": "models.recruitment",
    "DispersalDistance": "models.distance",
    "compare": "selection",
    "fit_set": "selection",
    "ModelSet": "selection",
    "load": "storage",
    "lrtest": "inference.lrtest",
    "bootstrap_gof": "inference.bootstrap",
    "simulation_study": "inference.bootstrap",
}


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name == "datasets":
        return import_module("capmark.datasets")
    if name not in _LATER:
        raise AttributeError(name)
    return getattr(import_module(f"capmark.{_LATER[name]}"), name)
