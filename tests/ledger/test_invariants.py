from contextlib import closing
from dataclasses import replace

import pytest

from oceanfs.blocks.store import Store
from oceanfs.keys.signed import sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting.version_run import Commit
from testkit.signing import candidate, identity, update
from tests.voting.group import LOW, Group

GROUP, A = Group(a=1, b=1, c=1), identity("a")
RUN = candidate(A, GROUP.tip, [[update(A, GROUP.tip)]])
COMMIT = Commit(RUN.versions, GROUP.certificate("ab", RUN.id))
LATER = sign(A, replace(RUN.versions[0].body, generation=1))


@pytest.fixture
def ledger(tmp_path):
    with closing(Store(tmp_path / "store")) as store:
        yield Ledger(store, GROUP.tip.version)


@pytest.mark.parametrize(
    ("commit", "sentence"),
    [
        (Commit(RUN.versions, GROUP.certificate("a", RUN.id)), "takes a quorum"),
        (Commit(RUN.versions, GROUP.certificate("ab", LOW)), "that its certificate names"),
        (Commit((LATER,), GROUP.certificate("ab", LATER.id)), "Only a takeover"),
    ],
    ids=["minority", "another run", "another generation"],
)
def test_an_unchecked_commit_that_breaks_a_rule_is_not_installed(ledger, commit, sentence):
    with pytest.raises(AssertionError, match=sentence):
        ledger.install(commit)
    assert ledger.tip.number == 0


def test_a_commit_is_neither_installed_twice_nor_undone_in_its_own_generation(ledger):
    ledger.install(COMMIT)
    with pytest.raises(AssertionError, match="follows the tip"):
        ledger.install(COMMIT)
    with pytest.raises(AssertionError, match="Only a later generation"):
        ledger.start_over(0, [COMMIT], [], [])
