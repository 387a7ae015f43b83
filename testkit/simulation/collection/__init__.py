"""The simulation of garbage collection racing against writers."""
