"""`oceanfs-ctl`, the command line. Commands import what they need when they run, so that `status` answers at once."""
