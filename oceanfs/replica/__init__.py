"""One device: drives the protocols, fetches blocks and rebases. `device.py` shows how the parts connect."""
