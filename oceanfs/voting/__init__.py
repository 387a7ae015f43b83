"""Elections, currency and certificates.

No I/O, no clock and no random source: the daemon and the simulator drive the same code.
"""
