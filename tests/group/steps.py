"""What the tests of the inner group do again and again."""

from pathlib import Path

import pytest

from oceanfs.api.bundles import BundleApplied
from testkit.devices import Device, Fleet, settle, wait_for, wait_until_connected


def weights(device: Device) -> dict[str, float]:
    """Of the voters, as this device knows them."""
    return {member.name: member.weight for member in device.status().members if member.weight}


def about(**percentages: float) -> object:
    return pytest.approx({name: share / 100 for name, share in percentages.items()}, abs=0.01)


def wait_for_weights(device: Device, **percentages: float) -> None:
    wait_for(lambda: weights(device) == about(**percentages), f"{device} to see the weights {percentages}")


def warnings(device: Device) -> str:
    return "\n".join(device.status().warnings)


def events(device: Device) -> list[str]:
    """Newest first."""
    return [event for entry in device.client.log() for event in entry.events]


def write(device: Device, name: str, text: str | None = None) -> None:
    """Appends, as an update of its own."""
    with (device.root / name).open("a") as file:
        file.write(name if text is None else text)
    device.client.last_update()


def commit(device: Device, name: str, text: str | None = None) -> None:
    write(device, name, text)
    device.sync()


def carry(sender: Device, receiver: Device) -> BundleApplied:
    (bundle := sender.home / "carried").unlink(missing_ok=True)
    sender.client.create_bundle(bundle, receiver.name)
    return receiver.client.apply_bundle(bundle)


def exported_key(admin: Device, name: str = "key") -> Path:
    admin.client.export_key(path := admin.home / name)
    return path


def voters(fleet: Fleet, *names: str) -> list[Device]:
    """With equal weights, and only the first mounted."""
    admin = fleet.founder(names[0]).mount()
    devices = [admin, *(fleet.invited(admin, name, voter=True) for name in names[1:])]
    wait_until_connected(*devices)
    settle(*devices)
    return devices


def reconnect(*devices: Device) -> None:
    for device in devices:
        device.go_online()
    wait_until_connected(*devices)
