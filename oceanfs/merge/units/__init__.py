"""How each kind of unit in `oceanfs.volume.units` is merged, where merging its files one by one would break it."""
