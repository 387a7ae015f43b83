"""Deletes from the targets what the archive no longer needs."""

import trio

from oceanfs.archive.bucket import BucketTarget
from oceanfs.archive.objects import ObjectId, Pack, version_in
from oceanfs.archive.site import PATIENCE_S, ArchiveSite
from oceanfs.archive.site_group import SiteGroup, for_each
from oceanfs.archive.target import OnlyHidden, TargetError
from oceanfs.archiver.inventory import Inventory
from oceanfs.archiver.repairer import Repairer
from oceanfs.blocks.store import Store
from oceanfs.errors import OceanError
from oceanfs.runtime.remaining_work import yield_at_times

Unwanted = dict[ArchiveSite, list[str]]


class Cleaner:
    """Deletes doomed packs and heads, and the fragments of an old coding or an old target."""

    def __init__(self, store: Store, inventory: Inventory, repairer: Repairer) -> None:
        self._store, self._inventory, self._repairer = store, inventory, repairer
        self._tidied: SiteGroup | None = None
        self._read_back: set[tuple[SiteGroup, ObjectId]] = set()
        self._swept: set[ArchiveSite] = set()
        self.is_unfinished = False
        """Whether the last call ran out of time, or met damage, before it could delete all that it should."""

    async def tidy(self, deadline_s: float) -> bool:
        """Deletes only once the newest head, and all that it lists, is on every target that has room.

        Returns whether the targets that are leaving have been emptied.
        """
        repairer, inventory, self.is_unfinished = self._repairer, self._inventory, False
        group, head = repairer.group, repairer.head
        await repairer.inspect()
        if head is None or not repairer.all_answer or repairer.is_outrun:
            self._read_back.clear()
            return False
        behind = list(filter(repairer.is_behind, group.sites))
        listed = {pack.id for pack in head.body.packs}
        if not all(site.is_full for site in behind) or not listed <= inventory.packs.keys():
            return False
        doomed, spares = list(inventory.doomed), None
        is_whole = not (behind or listed & repairer.unreadable or any(site.cold_count for site in group.sites))
        if is_whole and self._tidied is not group:
            spares = await self._spare_fragments(deadline_s)
            self.is_unfinished = spares is None
        if self.is_unfinished and not repairer.all_answer:
            return False
        repairer.gauge.begin("Tidying the targets")
        refusing = await self.delete(doomed, spares)
        if spares is not None and repairer.all_answer and refusing.isdisjoint(group.sites):
            self._tidied = group
            self._read_back.clear()
        if is_whole:
            await for_each(set(group.sites) - self._swept, lambda site: self._sweep(site, deadline_s))
        seen_since_s = min(site.listed_at_s for site in group.sites)  # an upload that was given up may have landed
        gone = (id for id in doomed if all(id not in site.objects for site in group.sites))
        inventory.forget_doomed([id for id in gone if inventory.doomed[id] < seen_since_s])
        return self._tidied is group

    async def delete(self, doomed: list[ObjectId], spares: Unwanted | None = None) -> set[ArchiveSite]:
        """Returns the sites that kept an object. Nothing more is asked of such a site until the next call."""
        refusing: set[ArchiveSite] = set()

        async def delete_from(site: ArchiveSite) -> None:
            names = [name for id in doomed for name in site.objects.get(id, ())] + (spares or {}).get(site, [])
            for name in sorted(names, key=lambda name: version_in(name) is None):  # no head may outlive its packs
                if site.answers and not await site.delete(name):
                    refusing.add(site)
                    return

        await self._store.sync()
        await for_each(self._repairer.group.all, delete_from)
        return refusing

    async def _sweep(self, site: ArchiveSite, deadline_s: float) -> None:
        """Frees what earlier deletes only hid. Call it only when the archive is whole, and so needs none of that."""
        while isinstance(site.target, BucketTarget):
            try:
                with trio.fail_after(PATIENCE_S):
                    if await site.target.erase_hidden(site.owner.folder):
                        break
            except OnlyHidden as refusal:
                site.delete_refusal = refusal
                break
            except (TargetError, trio.TooSlowError):  # The next round goes on from here.
                return
            if trio.current_time() >= deadline_s:
                self.is_unfinished = True
                return
        self._swept.add(site)

    async def _spare_fragments(self, deadline_s: float) -> Unwanted | None:
        """Returns the fragments of an old coding or target, or None until those that stay are shown to suffice."""
        group, head = self._repairer.group, self._inventory.progress.head
        packs = []
        for count, entry in enumerate(list(self._inventory.packs.values())):
            await yield_at_times(count)
            packs += [entry.pack] if any(self._spares_of(entry.pack).values()) else []
        if not packs and not group.leaving:
            return {}
        if not await self._are_sound(packs, deadline_s) or (aliases := await self._aliases()) is None:
            return None
        if twice := sorted(site.name for site in aliases if site in group.sites):
            raise OceanError(f"{' and '.join(twice)} are the same place; run `oceanfs-ctl archive set` with one.")
        unwanted: Unwanted = {site: [head] * (site in group.leaving) for site in group.all}
        for count, pack in enumerate(packs):
            await yield_at_times(count)
            if len(group.placed(pack)) < len(group.sites):
                return None
            for site, names in self._spares_of(pack).items():
                unwanted[site] += names
        return {site: names for site, names in unwanted.items() if site not in aliases}

    def _spares_of(self, pack: Pack) -> Unwanted:
        group = self._repairer.group
        if len(placed := group.placed(pack)) < len(group.sites):
            return {}
        kept = {site: fragment.name for site, fragment in placed.items()}
        return {site: [name for name in site.objects.get(pack.id, ()) if name != kept.get(site)] for site in group.all}

    async def _are_sound(self, packs: list[Pack], deadline_s: float) -> bool:
        """Reads packs back, since a listing is old and shows no rot. The spare fragments may be the only good ones."""
        repairer, group = self._repairer, self._repairer.group
        due = [pack for pack in packs if (group, pack.id) not in self._read_back]
        reading = repairer.gauge.begin("Reading back", "bytes", sum(pack.size_bytes for pack in due))
        for pack in due:
            if reading.done and trio.current_time() >= deadline_s:
                return False
            await repairer.read_back(pack)
            if len(group.placed(pack)) < len(group.sites):
                return False
            self._read_back.add((group, pack.id))
            reading.done += pack.size_bytes
        await repairer.read_back_head()
        return repairer.head is not None and await repairer.post(repairer.head) == len(group.sites)

    async def _aliases(self) -> set[ArchiveSite] | None:
        """Returns the sites that lead to another's folder, as by a new symlink, or None if that is not known."""
        group, found = self._repairer.group, set[ArchiveSite]()
        probes = {site: f"{(await self._inventory.reserve()).hex()}.probe" for site in group.sites}

        async def look(site: ArchiveSite) -> None:
            for probe in (probe for owner, probe in probes.items() if owner is not site):
                if site.answers and await site.get(probe, 0, 1):
                    found.add(site)

        await for_each(probes, lambda site: site.put(probes[site], b"\0"))
        await for_each(group.all, look)
        is_known = all(site.holds(probe) for site, probe in probes.items())
        await for_each(probes, lambda site: site.delete(probes[site]))
        return found if is_known else None
