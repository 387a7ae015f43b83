"""This device in the dissemination tree, as a parent and as a child."""
