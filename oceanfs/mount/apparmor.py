"""Reads where AppArmor lets `fusermount3` mount, as it limits on Ubuntu 25.04 and later. Root mounts without that."""

import re
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

ENABLED = Path("/sys/module/apparmor/parameters/enabled")
PROFILES = Path("/etc/apparmor.d")
_PROFILE = "fusermount3"
_MOUNT_RULE = re.compile(r"""^\s*mount\b[^#\n]*->\s*"?([^"\n]+?)"?\s*,\s*(?:#.*)?$""", re.MULTILINE)
_VARIABLES = {"@{HOME}": "{/home/*,/root}", "@{run}": "/run", "@{uid}": "*"}
_CHOICE = re.compile(r"(?<!@)\{([^{}]*)\}")


def allowed_places() -> list[str] | None:
    """Returns the patterns of the profile's rules for mounting, or None if no profile is enforced.

    Only root may ask the kernel which profiles it has loaded, so this goes by their files.
    """
    profile = _text_of(PROFILES / _PROFILE)
    is_relaxed = any((PROFILES / mode / _PROFILE).is_symlink() for mode in ("disable", "force-complain"))
    if _text_of(ENABLED).strip() != "Y" or not profile or is_relaxed:
        return None
    if re.search(r"flags\s*=\s*\([^)]*(complain|unconfined)", profile):
        return None
    return _MOUNT_RULE.findall(f"{profile}\n{_text_of(PROFILES / 'local' / _PROFILE)}")


def refusal_at(mountpoint: Path) -> str | None:
    """Returns a sentence with the cause and the cure, if the profile has no rule for this place."""
    if (places := allowed_places()) is None:
        return None
    if any(fnmatchcase(f"{mountpoint}/", each) for place in places for each in _expanded(place)):
        return None
    return (
        f"AppArmor does not let fusermount3 mount on {str(mountpoint)!r}; choose a place in your home or under /mnt, "
        f"or add `mount` and `umount` rules for it to {PROFILES / 'local' / _PROFILE} and run `sudo apparmor_parser "
        f"-r {PROFILES / _PROFILE}`."
    )


def _expanded(pattern: str) -> list[str]:
    """Spells out variables and choices. A variable that is not known here matches nothing."""
    for variable, value in _VARIABLES.items():
        pattern = pattern.replace(variable, value)
    if (choice := _CHOICE.search(pattern)) is None:
        return [pattern]
    before, after = pattern[: choice.start()], pattern[choice.end() :]
    return [each for option in choice[1].split(",") for each in _expanded(before + option + after)]


def _text_of(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""
