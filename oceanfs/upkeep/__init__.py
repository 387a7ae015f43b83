"""Gives back disk space, by collection on a full device and by eviction on a lazy one, and finds damage."""
