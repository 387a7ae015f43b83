"""Compiles and loads `extension.c`, which adds to pyfuse3 the requests that it lacks.

It is compiled on the machine that mounts, when first needed, with the tools that compiled pyfuse3 there. So OceanFS has
one wheel for every machine, and a storage server needs no compiler.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from oceanfs.errors import OceanError
from oceanfs.mount.packages import command_to_install

SOURCE = Path(__file__).with_name("extension.c")


class NoExtension(OceanError):
    """The extension cannot be compiled or loaded. The message says why, and what to do."""


class Extension(NamedTuple):
    """The loaded library. pyfuse3 calls it only if it was loaded before pyfuse3 was imported."""

    library: ctypes.CDLL
    precedes_pyfuse3: bool


@cache
def load_extension() -> Extension:
    """Keeps the compiled library beside Python's compiled modules. A user who may not write there compiles it anew."""
    digest = hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:16]
    kept = SOURCE.parent / "__pycache__" / f"extension.{platform.machine()}.{digest}.so"
    with suppress(OSError):  # It is missing, or was linked with a libfuse that has gone.
        return _load(kept)
    with suppress(OSError):
        kept.parent.mkdir(exist_ok=True)
    may_keep = os.access(kept.parent, os.W_OK)
    try:
        with tempfile.TemporaryDirectory(dir=kept.parent if may_keep else None) as directory:
            _compile(built := Path(directory, kept.name))
            return _load(built.replace(kept) if may_keep else built)
    except OSError as error:
        raise NoExtension(
            f"OceanFS's FUSE extension does not load ({error}); run `oceanfs-ctl doctor` as the user who installed it."
        ) from None


def _load(path: Path) -> Extension:
    return Extension(ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL), "pyfuse3" not in sys.modules)


def _compile(target: Path) -> None:
    flags = shlex.split(_run("pkg-config", "--cflags", "--libs", "fuse3"))
    compiler = shlex.split(os.environ.get("CC") or "cc")
    _run(*compiler, "-O2", "-shared", "-fPIC", "-D_FILE_OFFSET_BITS=64", "-o", str(target), str(SOURCE), *flags, "-ldl")
    with target.open("rb") as file:
        os.fsync(file.fileno())  # Loading a library that a power cut left short ends the process with SIGBUS.


def _run(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace", check=True).stdout
    except OSError as error:
        reason = f"{command[0]}: {error.strerror}"
    except subprocess.CalledProcessError as error:
        lines = error.stderr.splitlines() or [f"{command[0]} failed"]
        reason = next((line for line in lines if "error" in line), lines[0]).rstrip(".")
    tools = command_to_install(["fuse headers", "pkg-config", "compiler"])
    raise NoExtension(f"Cannot compile OceanFS's FUSE extension ({reason}); run `{tools}`.")
