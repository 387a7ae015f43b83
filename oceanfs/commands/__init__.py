"""The handlers of the requests in `oceanfs.api`. They run in the daemon, and only they use the whole `Device`."""
