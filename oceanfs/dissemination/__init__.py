"""Decides which members connect to which. It does no I/O, and reads no clock or random source."""
