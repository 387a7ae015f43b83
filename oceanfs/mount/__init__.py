"""The FUSE front end: translates each request, and its answer. `preflight` and `packages` need no pyfuse3."""
