"""The commands about the past: the log, differences, snapshots and retention."""
