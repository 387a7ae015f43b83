"""Changes and copies made by commands, beside the mount."""
