"""Repeats another device's changes on the mount, without effect, so that the kernel tells the programs that watch.

Invalidating a cache gives no inotify event and moves no open path, but a system call does both. So a helper process
makes the call that would have made each change, and the daemon answers it from a script instead of from the volume.
"""
