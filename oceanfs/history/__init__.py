"""Versions, updates, version vectors and the roster."""
