"""What `restore`, `resolve`, `unmerge` and `undo` share: the preview, the refusal, the mark in the log and the undo."""
