"""Moving blocks and version records between devices."""
