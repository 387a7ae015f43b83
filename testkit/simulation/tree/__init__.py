"""The simulation of the dissemination tree under faults."""
