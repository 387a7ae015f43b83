"""What each command does inside the daemon. These are the only users of the whole `Device`."""
