"""Units: the things that programs treat as one, such as a database with its log, or a git repository.

`unit` has the interface, `kinds` finds the unit that a file belongs to, and each other module is one kind.
"""
