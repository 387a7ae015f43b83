"""The delays and the traffic of the dissemination tree."""
