"""The root of every error that is meant for a person to read, and the kinds that a program may tell apart."""

import errno
import os


class OceanError(Exception):
    """Its text is one sentence: the cause, then the next step."""


class Invalid(OceanError, ValueError):
    """An argument that could never be right."""


class TooLarge(Invalid):
    """A request is over one of the library's limits."""


class NotAllowed(OceanError):
    """This device's role does not let it do that."""


class NotFound(OceanError):
    """Nothing has that path in the chosen version, or no transaction has that id."""


class WrongKind(OceanError):
    """A file was expected and it is a directory, or the like."""


class NotLocal(OceanError):
    """The answer needs something that is not on this device."""


class NoSuchVersion(OceanError):
    """No version fits."""


class Expired(NoSuchVersion):
    """The versions that fit are no longer kept, or will not be for long enough."""


class TimedOut(OceanError):
    """The voters did not answer in time, or nothing happened."""


def as_sentence(error: OceanError | OSError) -> str:
    if isinstance(error, OceanError):
        return str(error)
    is_named = isinstance(error.filename, str | bytes)
    subject = f"Cannot use {os.fsdecode(error.filename)!r}" if is_named else "That failed"
    advice = "free some disk space" if error.errno == errno.ENOSPC else "put that right"
    return f"{subject} ({error.strerror or error}); {advice} and try again."
