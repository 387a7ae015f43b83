"""The steps by which programs save a file. Each generator pauses wherever an update could be cut."""


def _write_new(disk, path, data):
    disk.create(path)
    yield from _rewrite(disk, path, data, is_new=True)


def _rewrite(disk, path, data, *, is_new=False):
    handle = disk.open(path)
    try:
        if disk.withholds:
            disk.files.about_to_overwrite(handle.ino, handle, disk.now_ns(), is_new=is_new)
        disk.working.truncate(handle.ino, 0, disk.now_ns())
        for part in (data[: len(data) // 2], data[len(data) // 2 :]):
            yield
            disk.write(handle, None, part)
        yield
    finally:
        disk.close(handle)


def in_place(disk, path, data):
    yield from _rewrite(disk, path, data)


def vim_keeping_backup(disk, path, data):
    disk.rename(path, path + "~")
    yield
    yield from _write_new(disk, path, data)


def vim(disk, path, data):
    yield from vim_keeping_backup(disk, path, data)
    yield
    disk.unlink(path + "~")


def vim_backupcopy(disk, path, data):
    disk.create(path + "~", data=disk.files.read(disk.ino(path), 0, 1 << 16))
    yield
    yield from _rewrite(disk, path, data)
    yield
    disk.unlink(path + "~")


def sed(disk, path, data):
    temporary = f"{path[: path.rfind('/') + 1]}sed{disk.now_ns():x}"
    yield from _write_new(disk, temporary, data)
    yield
    disk.rename(temporary, path)


def write_then_rename(disk, path, data):
    yield from _write_new(disk, path + ".tmp", data)
    yield
    disk.rename(path + ".tmp", path)


def unlink_then_create(disk, path, data):
    disk.unlink(path)
    yield
    yield from _write_new(disk, path, data)


EDITORS = [in_place, vim, vim_keeping_backup, vim_backupcopy, sed, write_then_rename, unlink_then_create]
