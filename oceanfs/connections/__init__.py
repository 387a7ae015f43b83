"""Listens for other members, calls them, and greets them. `peers` takes over once a connection is made."""
