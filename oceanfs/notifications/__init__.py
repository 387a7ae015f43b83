"""Tells the user's desktop of what should not wait until they next look at `status`."""
