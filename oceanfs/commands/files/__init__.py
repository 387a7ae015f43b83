"""The commands that copy, restore and ignore files, and resolve their conflicts, beside the mount."""
