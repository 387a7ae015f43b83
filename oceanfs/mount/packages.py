"""Works out the commands that add what mounting needs, for this distribution and this way of installing OceanFS.

No command names `oceanfs` without its source: on a package index that name may be someone else's.
"""

import json
import os
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

PYFUSE3 = "pyfuse3<3.6,>=3.5"

_NEEDS = ("fuse", "fuse headers", "pkg-config", "compiler", "python headers")
_PACKAGES = {
    "apt-get install": ("fuse3", "libfuse3-dev", "pkg-config", "gcc libc6-dev", "python{version}-dev"),
    "dnf install": ("fuse3 fuse3-libs", "fuse3-devel", "pkgconf-pkg-config", "gcc", "python{version}-devel"),
    "zypper install": ("fuse3", "fuse3-devel", "pkg-config", "gcc", "python{digits}-devel"),
    "pacman -S": ("fuse3", "fuse3", "pkgconf", "gcc", "python"),
    "apk add": ("fuse3", "fuse3-dev", "pkgconf", "gcc musl-dev", "python3-dev"),
}


def command_to_install(needs: Iterable[str]) -> str:
    """Returns the command that installs these needs. On an unknown distribution it is Debian's."""
    installer = next((each for each in _PACKAGES if shutil.which(each.split()[0])), "apt-get install")
    packages = dict.fromkeys(_PACKAGES[installer][_NEEDS.index(need)] for need in needs)
    version = sysconfig.get_python_version()
    names = " ".join(packages).format(version=version, digits=version.replace(".", ""))
    return f"{'sudo ' * (os.geteuid() != 0)}{installer} {names}"


def commands_to_add_mounting() -> list[str]:
    """Returns the commands that add pyfuse3, with the tools to compile it, since it has no wheels."""
    is_present = (
        shutil.which("fusermount3"),
        any(os.path.exists(f"{prefix}/include/fuse3/fuse.h") for prefix in ("/usr", "/usr/local")),
        shutil.which("pkg-config"),
        shutil.which("gcc") and os.path.exists("/usr/include/stdio.h"),
        os.path.exists(f"{sysconfig.get_path('include')}/Python.h"),
    )
    missing = [need for need, present in zip(_NEEDS, is_present, strict=True) if not present]
    return [*([command_to_install(missing)] if missing else []), shlex.join(_adding_pyfuse3(Path(sys.prefix)))]


def _adding_pyfuse3(environment: Path) -> list[str]:
    if (environment / "pipx_metadata.json").exists():
        return ["pipx", "inject", environment.name, PYFUSE3]
    if (environment / "uv-receipt.toml").exists() and (source := _source()) is not None:  # so that upgrades keep it
        return ["uv", "tool", "install", "--python", sysconfig.get_python_version(), f"oceanfs[mount] @ {source}"]
    if find_spec("pip") is None:
        return ["uv", "pip", "install", "--python", sys.executable, PYFUSE3]
    return [sys.executable, "-m", "pip", "install", PYFUSE3]


def _source() -> str | None:
    """Returns where OceanFS was installed from, unless that has gone."""
    from importlib.metadata import PackageNotFoundError, distribution

    try:
        origin = json.loads(distribution("oceanfs").read_text("direct_url.json") or "")
        url: str = origin["url"]
    except (PackageNotFoundError, ValueError, KeyError):
        return None
    if url.startswith("file://") and not os.path.exists(unquote(url.removeprefix("file://"))):
        return None
    if (control := origin.get("vcs_info")) is None:
        return url
    revision = control.get("requested_revision")
    return f"{control['vcs']}+{url}{f'@{revision}' if revision else ''}"
