"""Finds where the copies of the volume are, and gives the one verdict on whether losing a disk would lose work."""
