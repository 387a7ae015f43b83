"""The result of one of `doctor`'s checks."""

from dataclasses import dataclass
from typing import Literal, Self

from oceanfs.errors import OceanError, as_sentence

Level = Literal["ok", "skipped", "warning", "problem"]


@dataclass(frozen=True, slots=True)
class Finding:
    """What one check found. The field names are the keys of `--json`."""

    check: str
    level: Level
    """A problem keeps something from working now. A warning is a risk."""
    message: str
    advice: str | None = None
    folder: str | None = None
    """The name of the folder that it is about. None is the machine, or a state directory with no volume."""

    @classmethod
    def of_error(cls, check: str, level: Level, error: OceanError | OSError) -> Self:
        """Splits an error's sentence at its last semicolon, into the cause and the next step."""
        cause, _, step = as_sentence(error).rpartition("; ")
        if not cause:
            return cls(check, level, step, "Put that right, and run this again.")
        return cls(check, level, f"{cause}.", step[:1].upper() + step[1:])
