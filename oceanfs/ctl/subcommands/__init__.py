"""The commands, one to a module. Each module has the name of its command, and so does the function in it."""
