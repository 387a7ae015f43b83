"""Several folders of one user, for tests."""

from testkit.devices import Device, Fleet


def named_folders(fleet: Fleet, *names: str) -> list[Device]:
    """Founds a volume under each name, all in one home directory. They are running, and not mounted."""
    devices = [fleet.device(f"ann-{number}") for number in range(len(names))]
    for device, name in zip(devices, names, strict=True):
        device.home = devices[0].home
        device.state = device.home / ".local/share/oceanfs" / name
        device.init().start()
    return devices
