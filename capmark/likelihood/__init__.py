"""The likelihood and its derivatives, on arrays. Nothing here knows of pandas or of formulas."""
