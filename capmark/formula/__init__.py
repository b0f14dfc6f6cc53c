"""The formula language: phrase → tree → terms → design columns.

This is the only part of capmark that touches formulaic.
"""
