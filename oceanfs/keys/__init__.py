"""Device identity, volume keys and signatures."""
