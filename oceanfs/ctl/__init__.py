"""oceanfs-ctl. Commands import what they need when they run, so that `status` answers at once."""
