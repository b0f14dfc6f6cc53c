"""Capture–recapture models for the encounter histories of marked animals."""
