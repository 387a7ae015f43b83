"""What the tests and the benchmarks share: real devices to drive, and seeded simulations. It imports neither."""
