"""Who talks to whom. No I/O, no clock and no random source."""
