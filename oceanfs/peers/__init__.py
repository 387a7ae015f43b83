"""The members that are connected now, and the routing of each message to its protocol."""
