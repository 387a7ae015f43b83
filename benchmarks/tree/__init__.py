"""The parts of tools/tree-bench."""
