"""What a disk may hold after losing power: all that was synced, and whatever it likes of the rest."""

import mmap
from collections import defaultdict

from tests.power.recorder import INDEX, Entry, IndexCommit, Sync, Truncate, Write

SECTOR_BYTES = 512
_META_BYTES = 2 * mmap.PAGESIZE


def drop_all(event, random):
    return []


def keep_all(event, random):
    return [event]


def keep_some(event, random):
    return [event] if random.random() < 0.7 else []


def keep_some_names(event, random):
    return [event] if not isinstance(event, Entry) or random.random() < 0.5 else []


def tear_at_sectors(event, random):
    """A lost sector is a hole, or holds what some other file left there."""
    if not isinstance(event, Write):
        return keep_some(event, random)
    stop, pieces = event.offset + len(event.data), []
    for sector in range(event.offset // SECTOR_BYTES * SECTOR_BYTES, stop, SECTOR_BYTES):
        start = max(sector, event.offset)
        data = event.data[start - event.offset : sector + SECTOR_BYTES - event.offset]
        if (chance := random.random()) < 0.9:
            pieces.append(Write(event.file, start, data if chance < 0.8 else random.randbytes(len(data))))
    return pieces


def tear_at_bytes(event, random):
    if not isinstance(event, Write) or random.random() < 0.6:
        return [event]
    return [Write(event.file, event.offset, event.data[: random.randrange(len(event.data) + 1)])]


FATES = (drop_all, keep_all, keep_some, keep_some_names, tear_at_sectors, tear_at_bytes)


def image_after(events, fate, random):
    """The bytes at each path."""
    last_sync = {event.target: at for at, event in enumerate(events) if isinstance(event, Sync)}
    names, files = {}, defaultdict(bytearray)
    for at, event in enumerate(events):
        if isinstance(event, IndexCommit):
            old = files[event.file]
            is_cut_short = at == len(events) - 1 and fate is not keep_all and not event.is_renamed
            files[event.file] = old[:_META_BYTES] + event.data[_META_BYTES:] if is_cut_short and old else event.data
        elif not isinstance(event, Sync):
            is_synced = at < last_sync.get(event.directory if isinstance(event, Entry) else event.file, -1)
            for part in [event] if is_synced else fate(event, random):
                _apply(part, names, files)
    return {path: bytes(files[file]) for path, file in sorted(names.items()) if file is not None}


def _apply(event, names, files):
    match event:
        case Entry(directory, name, file):
            names[f"{INDEX}/data.mdb" if name == INDEX else f"{directory}/{name}"] = file
        case Write(file, offset, data):
            files[file] = files[file].ljust(offset, b"\0")
            files[file][offset : offset + len(data)] = data
        case Truncate(file, size_bytes):
            files[file] = files[file][:size_bytes].ljust(size_bytes, b"\0")


def lay_out(image, root):
    (root / "packs").mkdir(parents=True)
    for path, data in image.items():
        (root / path).parent.mkdir(exist_ok=True)
        (root / path).write_bytes(data)
