"""Drives `archive`: makes and repairs this device's archive, reads from it, and keeps fragments for others."""
