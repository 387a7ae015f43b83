"""A device's part in the archive: making it, reading from it, keeping fragments for others, and recovering."""
