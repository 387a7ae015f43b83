"""Finds which physical disks hold a directory, and tells whether two copies would be lost together."""
