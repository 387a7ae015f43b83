"""The patrol of a directory, on a virtual clock and with no daemon."""

import time
from types import SimpleNamespace

import pytest
import trio

from oceanfs.archive import site as site_module
from oceanfs.archive.directory import DirectoryTarget
from oceanfs.archive.objects import ArchiveOwner, head_name, new_id
from oceanfs.archive.site import ArchiveSite
from oceanfs.archive.site_group import SiteGroup
from oceanfs.archiver.patrol import PING_S, Patrol
from testkit.archives import empty

HEAD = head_name(new_id(), 1)


class Counted(DirectoryTarget):
    """Counts its listings, and can hang."""

    listings, hangs = 0, False

    async def list(self, folder):
        self.listings += 1
        return await super().list(folder)

    async def _in_thread(self, work):
        await trio.sleep_forever() if self.hangs else await trio.lowlevel.checkpoint()
        return await super()._in_thread(work)


@pytest.fixture
async def site(tmp_path, nursery, monkeypatch):
    async def at_once(work, **options):
        return work()

    monkeypatch.setattr(trio.to_thread, "run_sync", at_once)
    clock = SimpleNamespace(CLOCK_BOOTTIME=time.CLOCK_BOOTTIME, clock_gettime=lambda _: trio.current_time())
    monkeypatch.setattr(site_module, "time", clock)
    (root := tmp_path / "target").mkdir()
    site = ArchiveSite(str(root), Counted(root), ArchiveOwner(b"v" * 32, b"a" * 32))
    assert site.silent_s is None and await site.put(HEAD, b"a head")
    repairer = SimpleNamespace(group=SiteGroup(1, [site]), survey=ArchiveSite.survey)
    nursery.start_soon(Patrol(SimpleNamespace(progress=SimpleNamespace(head=HEAD)), repairer).run)
    await trio.sleep(1)
    assert site.holds(HEAD)
    return site


async def test_a_target_that_is_there_is_heard_from_without_being_listed(site, autojump_clock):
    await trio.sleep(100)
    assert site.silent_s <= PING_S + 1 and site.target.listings == 1


@pytest.mark.parametrize("harm", ["moved", "emptied", "hung"])
async def test_a_target_that_has_gone_stops_counting_within_a_minute(site, autojump_clock, tmp_path, harm):
    if harm == "moved":
        (tmp_path / "target").rename(tmp_path / "elsewhere")
    elif harm == "emptied":
        empty(tmp_path / "target")
    site.target.hangs = harm == "hung"
    await trio.sleep(60)
    assert not site.holds(HEAD)
    assert (site.silent_s >= 60) == (harm != "emptied")
