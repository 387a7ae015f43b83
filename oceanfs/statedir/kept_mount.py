"""The mount that a service brings back: the last that `mount` made, unless `unmount` has followed."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from oceanfs.api.call import ControlClient
from oceanfs.api.lifecycle import Mount
from oceanfs.api.mount_table import mount_source
from oceanfs.api.status import GetStatus
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.statedir.directory import StateDirectory, remove_durably, write_private

KEPT_MOUNT_FORMAT = 1


@dataclass(frozen=True, slots=True)
class KeptMount:
    """A mountpoint and the options to mount it with."""

    mountpoint: str
    allow_other: bool
    read_only: bool
    strict: bool

    def request(self, *, adopt: bool = False) -> Mount:
        return Mount(self.mountpoint, self.allow_other, self.read_only, self.strict, adopt)

    def ask_of(self, client: ControlClient) -> None:
        client.call(self.request())


def kept_mount(state: StateDirectory) -> KeptMount | None:
    try:
        fields = json.loads(state.kept_mount_file.read_bytes())
        if isinstance(fields, dict) and fields.pop("format", None) == KEPT_MOUNT_FORMAT:
            return build(KeptMount, fields)
    except FileNotFoundError:
        return None
    except (ValueError, Malformed):
        pass
    raise Malformed(f"{state.kept_mount_file} is damaged, or from a later release; run `oceanfs-ctl mount DIR` again.")


def keep_mount(state: StateDirectory, mount: KeptMount | None) -> None:
    if mount is None:
        remove_durably(state.kept_mount_file)
    else:
        write_private(state.kept_mount_file, json.dumps({"format": KEPT_MOUNT_FORMAT, **asdict(mount)}).encode())


def present_mount(client: ControlClient) -> KeptMount | None:
    """Returns the present mount, however it was made. Only the kernel's table has all of its options."""
    status = client.call(GetStatus())
    if status.mountpoint is None:
        return None
    marker = f" - fuse.oceanfs {mount_source(client.state)} ".encode()
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    options = next((line.partition(marker)[2].split(b",") for line in lines if marker in line), [])
    return KeptMount(status.mountpoint, b"allow_other" in options, b"ro" in options, status.strict)
