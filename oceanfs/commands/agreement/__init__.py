"""The commands that wait on the voters: `sync`, `lock` and `update`."""
