"""Asks a router to forward a port, by PCP, NAT-PMP or UPnP. Whatever it answers is untrusted input."""
