"""`flock` and `fcntl` locks, for any front end. `file_locks` has the calls, and the other modules serve it."""
