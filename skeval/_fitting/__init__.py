"""Likelihoods and their maxima, with or without a constraint."""
