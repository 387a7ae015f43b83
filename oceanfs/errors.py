"""The root of every error that is meant for a person to read."""

import errno
import os


class OceanError(Exception):
    """Its text is one sentence: the cause, then the next step."""


def as_sentence(error: OceanError | OSError) -> str:
    if isinstance(error, OceanError):
        return str(error)
    subject = (
        f"Cannot use {os.fsdecode(error.filename)!r}" if isinstance(error.filename, str | bytes) else "That failed"
    )
    advice = "free some disk space" if error.errno == errno.ENOSPC else "put that right"
    return f"{subject} ({error.strerror or error}); {advice} and try again."
