"""The simulation of the DHT among peers that come and go."""
