"""The daemon's side of WebDAV: the server's process, the calls that it makes, and links."""
