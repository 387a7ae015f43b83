"""Drives `dissemination` and `location`: this device's place in the tree, what it passes on, and the DHT."""
