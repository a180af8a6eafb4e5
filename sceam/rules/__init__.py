"""Harvest rules, for `sceam.catch_options` and `sceam.Procedure`."""

from ..management._rules import ICES, Catch, F, Survey, Tier3

__all__ = ["ICES", "Catch", "F", "Survey", "Tier3"]
