"""Runs the production `LockNode` on several devices, whose programs compete for locks through faults."""
