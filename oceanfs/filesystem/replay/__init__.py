"""Works out the operations that tell watchers of another device's changes. `mount/replay/` makes them."""
