"""Copies trees of this machine into the volume, for `import` and for adoption."""
