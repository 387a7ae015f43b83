"""Ways to get collection wrong. Each patches one rule of the production code, to test the referee."""

import trio
from pytest import MonkeyPatch

from oceanfs.blocks.sweep import Sweep
from oceanfs.history.chain import Chain
from oceanfs.history.pending import PendingUpdates
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.upkeep import collector
from oceanfs.upkeep.collector import Collector
from oceanfs.volume.files import Files
from oceanfs.volume.layers import Layers
from oceanfs.voting.version_run import VersionRun
from oceanfs.workspace.expired_base import ExpiredBaseRecovery
from oceanfs.workspace.timeline import Timeline
from testkit.simulation.collection.referee import DataLost, GarbageKept, Stalled
from testkit.simulation.collection.scenario import simulate

BROKEN_RULES = {}
"""Each one's failure, and the seed at which a test begins to search for it."""


def caught_as(failure, seed):
    def register(apply):
        BROKEN_RULES[apply] = failure, seed
        return apply

    return register


def first_catch(rule, seeds):
    with MonkeyPatch.context() as patch:
        rule(patch)
        for seed in seeds:
            try:
                simulate(seed)
            except BROKEN_RULES[rule][0]:
                return seed
    return None


def _while_listing_roots(patch, *replacement):
    real = collector.roots_in_progress

    def listing(*parts):
        with MonkeyPatch.context() as inner:
            inner.setattr(*replacement)
            return real(*parts)

    patch.setattr(collector, "roots_in_progress", listing)


@caught_as(DataLost, 0)
def pending_updates_are_no_roots(patch):
    _while_listing_roots(patch, PendingUpdates, "roots", lambda pending: [])


@caught_as(DataLost, 0)
def candidates_are_no_roots(patch):
    _while_listing_roots(patch, VersionRun, "roots", [])


@caught_as(DataLost, 2)
def fetches_are_no_roots(patch):
    _while_listing_roots(patch, Fetcher, "protected_roots", lambda fetcher: [])


@caught_as(DataLost, 0)
def deleted_open_files_are_no_roots(patch):
    _while_listing_roots(patch, Layers, "refs", lambda layers: layers.shared.draft.refs() + layers.local.draft.refs())


@caught_as(DataLost, 2)
def ignored_files_are_no_roots(patch):
    _while_listing_roots(patch, Layers, "refs", lambda layers: layers.shared.draft.refs() + layers.orphans.draft.refs())


@caught_as(DataLost, 0)
def buffered_writes_are_no_roots(patch):
    _while_listing_roots(patch, Files, "flush_all", lambda files: None)


@caught_as(DataLost, 0)
def versions_that_commit_while_marking_are_no_roots(patch):
    real = Chain.roots_of
    patch.setattr(Chain, "roots_of", lambda self, numbers: real(self, () if type(numbers) is range else numbers))


@caught_as(DataLost, 0)
def writes_deduplicate_against_condemned_blocks(patch):
    begin, run = Sweep.__init__, Sweep._live_bytes

    def begin_in_sight(sweep, store, marked):
        begin(sweep, store, marked)
        sweep.hide, store.catalog.survivors = store.catalog.survivors, None

    async def hide_late(sweep):
        await trio.sleep(0.5)
        sweep._catalog.survivors = sweep.hide
        return await run(sweep)

    patch.setattr(Sweep, "__init__", begin_in_sight)
    patch.setattr(Sweep, "_live_bytes", hide_late)


@caught_as(DataLost, 2)
def nobody_waits_for_writers(patch):
    patch.setattr(Collector, "_laggards", lambda self: {})


@caught_as(Stalled, 1)
def stranded_work_is_not_published_again(patch):
    patch.setattr(ExpiredBaseRecovery, "_first_incomplete", lambda self: None)


@caught_as(GarbageKept, 0)
def own_states_are_kept_for_ever(patch):
    patch.setattr(Timeline, "_version_of", lambda self, own: None)
