"""A copy-on-write B-tree of sealed blocks, its diff, and drafts of changes to it."""
