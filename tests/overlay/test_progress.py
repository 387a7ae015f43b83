"""What a device concludes from a peer's progress reports."""

from types import SimpleNamespace

import pytest

from oceanfs.ledger.peer_progress import PeerPosition
from oceanfs.peers.peers import Peer


@pytest.mark.parametrize(
    ("held", "complete", "has_all"),
    [(21, 22, True), (21, 21, True), (21, 20, False), (20, 21, False), (None, 0, False)],
)
def test_a_report_sent_as_the_newest_version_arrives_says_that_the_peer_has_it(held, complete, has_all) -> None:
    peer = SimpleNamespace(held=held, position=PeerPosition(0, 21, complete))
    assert Peer.has_versions_through(peer, 21) is has_all
