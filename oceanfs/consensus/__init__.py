"""Drives `voting`: elections, heartbeats, the movement of weight, admissions, and recovery from forks."""
