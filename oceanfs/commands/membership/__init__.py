"""The commands that change who is a member, with which role, keys and weight."""
