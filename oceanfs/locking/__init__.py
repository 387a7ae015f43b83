"""How devices agree who may hold a file lock. It does no I/O, and reads no clock or random source."""
