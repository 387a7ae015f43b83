"""The commands that check a device, choose what it keeps, and follow long work."""
