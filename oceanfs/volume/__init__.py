"""Inodes, directories, file content, the working copy and snapshots. Nothing here knows of FUSE or waits."""
