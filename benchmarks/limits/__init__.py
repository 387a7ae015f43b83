"""Volumes at the limits of size, measured through real mounts."""
