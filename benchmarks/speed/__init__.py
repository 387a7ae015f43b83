"""The speed of a mount, beside MooseFS, GlusterFS and rsync."""
