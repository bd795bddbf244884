"""Fits, constrained refits, and the tests and intervals that come from them."""
