import os
from contextlib import closing
from pathlib import Path

import pytest

from oceanfs.errors import OceanError
from oceanfs.history.roster import aguid_for
from oceanfs.ledger.peer_progress import PeerPosition
from oceanfs.net.messages import Blocks
from oceanfs.transfer.bundle_file import BadBundle, BundleLabel, BundleReader, BundleWriter
from testkit.signing import identity

ANN = identity("ann")
LABEL = BundleLabel(aguid_for("test", ANN.id), ANN.id, PeerPosition(1, 2, 3), 0)
MESSAGES = [Blocks(0, (b"one", b"two"), is_last=False), Blocks(0, (b"three",), is_last=False)]


@pytest.fixture
def path(tmp_path: Path) -> Path:
    with closing(BundleWriter(tmp_path / "bundle", LABEL)) as writer:
        writer.add(MESSAGES)
        writer.finish(ANN)
    return tmp_path / "bundle"


def test_a_cut_at_any_byte_is_called_a_truncation(path: Path) -> None:
    for size_bytes in reversed(range(path.stat().st_size)):
        os.truncate(path, size_bytes)
        with pytest.raises(BadBundle, match="is truncated"):
            BundleReader(path, LABEL.volume)


def test_any_flipped_bit_is_refused(path: Path) -> None:
    with path.open("r+b", buffering=0) as file:
        for place, byte in enumerate(file.read()):
            for bit in range(8):
                os.pwrite(file.fileno(), bytes([byte ^ 1 << bit]), place)
                with pytest.raises(OceanError):
                    BundleReader(path, LABEL.volume)
            os.pwrite(file.fileno(), bytes([byte]), place)


def test_only_the_sender_can_seal_a_bundle(path: Path) -> None:
    with closing(BundleWriter(path, LABEL)) as writer:
        writer.finish(identity("another"))
    with pytest.raises(BadBundle, match="is damaged"):
        BundleReader(path, LABEL.volume)


def test_a_bundle_that_is_never_finished_leaves_the_one_before(path: Path) -> None:
    with closing(BundleWriter(path, LABEL)) as writer:
        writer.add(MESSAGES[:1])
    assert list(path.parent.iterdir()) == [path]
    with closing(BundleReader(path, LABEL.volume)) as reader:
        assert (reader.label, list(reader.messages())) == (LABEL, MESSAGES)
