"""The DHT: Kademlia routing under BRICKS replication. It does no I/O, and reads no clock or random source."""
