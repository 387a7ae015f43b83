"""OceanFS."""
