import stat
from types import SimpleNamespace

import pytest

from oceanfs.filesystem.nodes import NodeTable
from oceanfs.filesystem.replay import backlog as backlog_module
from oceanfs.filesystem.replay.backlog import Backlog
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import ROOT, Inode, Link
from oceanfs.workspace.view_steps import ViewStep


def test_a_full_backlog_drops_first_what_no_program_has_been_near(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(backlog_module, "MAX_CHANGES", 10)
    monkeypatch.setattr(backlog_module, "Records", lambda tree: None)  # Deletions need nothing from the old tree.
    nodes = NodeTable(lambda link: None, lambda parent, name: None)
    backlog = Backlog(SimpleNamespace(steps=[]), nodes, SimpleNamespace(open={}), is_read_only=False)
    file, unheld = Inode(stat.S_IFREG, 0, 0, 0, 0, 0), 2

    def deletions(parent: int, numbers: range) -> list[InodeChange]:
        return [InodeChange(ino, old=file, unlinked=[Link(parent, b"%d" % ino)]) for ino in numbers]

    backlog.add(ViewStep(1, None, None, "ann"), deletions(unheld, range(100, 120)) + deletions(ROOT, range(200, 220)))
    (batch,) = backlog.batches
    assert (list(batch.changes), batch.dropped) == ([*range(100, 105), *range(200, 205)], 30)
    backlog.finish(batch)
    assert backlog.size == 0 and not backlog.is_waiting
