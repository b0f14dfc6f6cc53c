"""Dispersal by distance band, corrected for where ringers work."""

from capmark.models.distance.model import DispersalDistance

__all__ = ["DispersalDistance"]
