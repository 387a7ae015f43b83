"""The rules of elections, of currency and of certificates.

This package uses no I/O, no clock and no random source. `consensus` drives it.
"""
