"""Fetches blocks and version records from other devices, and serves them in turn."""
