"""The time that a commit takes among real voters."""
