"""Sharing a directory as a folder of its own, and all that follows from that."""
