"""Sync by carrying a file. A bundle holds the messages that a connection would, and is trusted as little."""
