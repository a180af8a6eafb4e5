"""Fitting, and the fit with its tables."""
