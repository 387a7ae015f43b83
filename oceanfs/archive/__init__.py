"""Erasure-coded copies of a volume: the code, the objects, and the places that keep them."""
