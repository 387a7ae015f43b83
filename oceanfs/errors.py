"""The root of every error that is meant for a person to read."""


class OceanError(Exception):
    """Its text is one sentence: the cause, then the next step."""
