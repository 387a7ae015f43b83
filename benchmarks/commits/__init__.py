"""Commit latency on real daemons: alone, while a voter fails, and among many writers."""
