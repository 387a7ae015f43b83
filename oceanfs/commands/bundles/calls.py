"""The calls that write and read bundles."""

from pathlib import Path

from oceanfs.api.results import BundleApplied, BundleMade
from oceanfs.commands.bundles.packing import create_bundle
from oceanfs.commands.bundles.unpacking import apply_bundle
from oceanfs.commands.control import call
from oceanfs.device import Device
from oceanfs.statedir.directory import StateDirectory


class BundleCalls:
    def __init__(self, state: StateDirectory, device: Device) -> None:
        self._state, self._device = state, device

    @call
    async def create_bundle(self, file: str, recipient: str | None) -> BundleMade:
        self._state.require_outside(file)
        with self._device.collector.paused():
            made, size_bytes = await create_bundle(self._device, Path(file), recipient)
        return BundleMade(made.versions, made.updates, made.votes, made.blocks, size_bytes)

    @call
    async def apply_bundle(self, file: str) -> BundleApplied:
        self._state.require_outside(file)
        with self._device.collector.paused():
            applied = await apply_bundle(self._device, Path(file))
        news = applied.news
        return BundleApplied(
            applied.sender, news.versions, news.updates, news.votes, news.blocks, applied.is_incomplete, applied.join
        )
