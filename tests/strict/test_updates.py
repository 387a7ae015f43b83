"""`update status`, `list` and `last`. An aborted update is in test_no_quorum.py."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from oceanfs.errors import OceanError
from testkit.devices import PATIENCE_S, apart


def test_an_update_is_tentative_until_a_quorum_commits_it(three) -> None:
    cat = three.cat
    with ThreadPoolExecutor() as pool:
        with apart(cat):
            (three.at(cat) / "file").touch()
            id = cat.ctl("update", "last").stdout.strip()
            assert {"id": id, "status": "tentative", "device": "cat", "version": None} in cat.json("update", "list")
            assert "has not been decided" in cat.refusal("update", "status", id, "--timeout", "0.1")
            waiting = pool.submit(cat.client.update_status, id, wait=True, timeout_s=PATIENCE_S)
        report = waiting.result()
    assert (report.status, report.device) == ("committed", "cat")
    assert three.ann.client.update_status(id[:8].upper(), wait=True) == report
    assert id in next(entry.updates for entry in cat.client.log() if entry.version == report.version)
    assert cat.client.pending_updates() == ()


@pytest.mark.parametrize(
    ("id", "cause"), [("abc", "not an update's id"), ("z" * 8, "not an update's id"), ("0" * 9, "has not heard")]
)
def test_an_id_that_names_nothing_is_refused(three, id: str, cause: str) -> None:
    with pytest.raises(OceanError, match=cause):
        three.ann.client.update_status(id)
