"""The commands that sync by a carried file. It holds the messages that a connection would, and is trusted as little."""
