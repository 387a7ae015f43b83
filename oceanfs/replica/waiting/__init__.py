"""For callers that wait on the volume: `sync`, strict mounts, locks, and the library's reads and transactions."""
