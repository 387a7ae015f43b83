"""Moves what is in the directory beneath a mount into the volume: an import, and then the removal of the originals.

`adoption` runs the passes. Each is a `survey`, an import by `copying`, and a `removal`. `receipts` say what the volume
holds already, which is what lets a pass be interrupted anywhere.
"""
