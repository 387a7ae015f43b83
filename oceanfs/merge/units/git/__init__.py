"""Merges a git repository in git's own terms. It reads git's files itself, and never runs git or a hook.

`repositories` finds the repositories that an update touches, and `repository` merges one, part by part.
"""
