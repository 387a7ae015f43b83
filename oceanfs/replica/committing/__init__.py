"""From a published update to a committed version, and whether this device may vote on that."""
