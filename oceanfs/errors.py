"""The root of every error that is meant for a person to read, and the kinds that a program may tell apart."""

import errno
import os


class OceanError(Exception):
    """An error for a person to read. Its text is one sentence: the cause, then the next step."""


class Invalid(OceanError, ValueError):
    """An argument could never be right, whatever the state of the volume."""


class TooLarge(Invalid):
    """A request is over one of the library's limits."""


class NotAllowed(OceanError):
    """This device's role does not let it do that."""


class NotFound(OceanError):
    """Nothing has that path in the chosen version, or no transaction has that id."""


class WrongKind(OceanError):
    """A path is of the wrong kind, such as a directory where a file was expected."""


class NotLocal(OceanError):
    """The answer needs something that is not on this device."""


class NoSuchVersion(OceanError):
    """No version matches the choice."""


class Expired(NoSuchVersion):
    """The versions that match are no longer kept, or will not be kept for long enough."""


class TimedOut(OceanError):
    """The voters did not answer in time, or nothing happened before the timeout."""


class Occupied(OceanError):
    """Something already has the name."""


class PreconditionFailed(OceanError):
    """A file is not in the state that the caller made a condition of its change."""


class Locked(OceanError):
    """A program on this device or another holds a lock that is in the way."""


class NoRoom(OceanError):
    """The disk cannot hold the change."""


def as_sentence(error: OceanError | OSError) -> str:
    if isinstance(error, OceanError):
        return str(error)
    is_named = isinstance(error.filename, str | bytes)
    subject = f"Cannot use {os.fsdecode(error.filename)!r}" if is_named else "That failed"
    advice = "free some disk space" if error.errno == errno.ENOSPC else "put that right"
    return f"{subject} ({error.strerror or error}); {advice} and try again."
