"""Seeded simulations that run the production code under faults, on a virtual clock."""
