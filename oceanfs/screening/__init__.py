"""Keeps what other people write in a shared folder from acting on this machine, without changing what is stored."""
