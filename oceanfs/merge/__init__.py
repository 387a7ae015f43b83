"""The three-way merge. It is deterministic, always leaves a well-formed tree, and keeps what it cannot merge."""
