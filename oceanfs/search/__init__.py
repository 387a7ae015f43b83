"""A device's own index of every name in the kept history, and of which versions changed which inode."""
