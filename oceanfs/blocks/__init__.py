"""Sealed, hash-named blocks, the pack files that hold them, and the index over those."""
