"""Multievent, and the thin classes that build its steps."""
