"""The number of the merge rules, which each version records."""

MERGE_RULES = 2
"""Raise it in any release that makes some update give another tree than the last release made of it.

A device calls a merge wrong only if it names its own rules. Versions that record no number were made by rules 1.
"""
