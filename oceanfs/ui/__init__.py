"""The local page: a web server in a process of its own, which knows the daemon only by its control socket."""
