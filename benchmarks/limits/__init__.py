"""The parts of `tools/limits`."""
