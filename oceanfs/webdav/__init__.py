"""The WebDAV server: a process of its own, which holds no key and uses only the control socket."""
