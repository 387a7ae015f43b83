"""Forks and recoveries, and the work that must outlive an abandoned history."""
