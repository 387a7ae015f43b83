"""The relay, which joins devices that cannot call each other, and a device's line to it."""
