"""The parts that need the volume's key: the working copy, and what publishes, merges and shows changes."""
