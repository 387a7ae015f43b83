"""When a run of merges is proposed."""

import pytest

from oceanfs.btree.tree import Tree
from oceanfs.volume.inode import ROOT, Link
from oceanfs.volume.layers import Layers
from oceanfs.workspace import proposer
from testkit.lone_voter import found, running


@pytest.mark.parametrize(("merging_s", "is_one_run"), [(0, False), (1000, True)])
async def test_slow_merges_commit_in_several_runs(tmp_path, monkeypatch, merging_s, is_one_run):
    monkeypatch.setattr(proposer, "MERGING_S", merging_s)
    found(tmp_path)
    async with running(tmp_path) as solo:
        solo.put("first", b"")
        await solo.commit()
        base, inode, runs, names = solo.working.base, solo.stat("first"), [], [f"file-{n}" for n in range(5)]
        solo.ledger.listeners.append(lambda settled: runs.append(len(settled)))
        for name in names:
            layers = Layers(base, Tree(base.node_store))
            solo.names.on_copy(layers).create(Link(ROOT, name.encode()), inode._replace(links=0))
            solo.workspace.publisher.submit(base, layers.shared.draft.tree())
        await solo.commit()
        await solo.workspace.view.until_shown()
        assert sum(runs) == len(names) and (len(runs) == 1) == is_one_run
        assert solo.paths().keys() == {"first", *names}
