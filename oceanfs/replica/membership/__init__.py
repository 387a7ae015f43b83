"""Who is a member, with which keys and how much weight."""
