"""Four equal voters keep one history, and keep committing, while any one of them lies."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from oceanfs.encoding.records import unpack
from oceanfs.encoding.shapes import build
from oceanfs.keys.signed import Signed
from oceanfs.voting.statement import Statement
from testkit.devices import ANY_PORT, Device, Fleet, apart, settle, wait_for, wait_until_connected
from tests.trees import texts
from tests.trust.liar import able_to_lie, lying


@pytest.fixture(scope="module")
def _four(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    """Only one proof is kept against a voter, so two can lie, at different times."""
    with closing(Fleet(tmp_path_factory.mktemp("byzantine"))) as fleet, ExitStack() as doubles:
        ann = fleet.device("ann")
        ann.ctl("init", "--byzantine", "--name", "ann", "--listen", ANY_PORT)
        ann.mount(strict=True).configure("strict_timeout", "60s")
        fleet.invited(ann, "bob").mount()
        for name in ("liam", "lola"):
            doubles.enter_context(able_to_lie(fleet.invited(ann, name))).mount()
        yield fleet


@pytest.fixture
def four(_four: Fleet) -> Iterator[list[Device]]:
    with _four.watched():
        wait_until_connected(*_four.devices)
        yield _four.devices
        wait_until_connected(*_four.devices)
        settle(*_four.devices)


def write_at_once(*writers: Device) -> None:
    """So that elections have rival candidates. Checks that all commits, to one history."""
    tag = os.urandom(4).hex()

    def write(device: Device) -> None:
        for number in range(3):
            (device.root / f"{tag}-{device.name}-{number}").write_text(device.name)
            device.sync()

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, writers))
    settle(*writers)
    for device in writers:
        assert len([name for name in os.listdir(device.root) if name.startswith(tag)]) == 3 * len(writers)


def proof_against(liar: Device, *honest: Device) -> tuple[str, list[Statement]]:
    """A lie that comes after its election has ended is ignored, so this may take several."""

    def found(device: Device) -> list:
        return [proof for proof in device.status().proofs if proof.device == liar.name]

    wait_for(lambda: write_at_once(*honest) or found(honest[0]), "a lie to be caught")
    wait_for(lambda: all(map(found, honest)), "the proof to spread")
    report = honest[0].json("status")
    (proof,) = [each for each in report["proofs"] if each["device"] == liar.name]
    (liars_id,) = [each["id"] for each in report["members"] if each["name"] == liar.name]
    statements = [build(Signed[Statement], unpack("proof", bytes.fromhex(each))) for each in proof["statements"]]
    for statement in statements:
        assert statement.is_authentic()
        said = statement.body
        assert (said.voter.hex(), said.volume.hex(), said.election) == (liars_id, report["volume"], proof["version"])
    assert any(f"revoke {liar.name}" in warning for warning in report["warnings"])
    return proof["lie"], [statement.body for statement in statements]


def test_four_that_join_one_after_another_get_equal_weights(four) -> None:
    report = four[0].status()
    assert report.byzantine
    assert [member.weight for member in report.members] == pytest.approx([0.25] * 4, abs=0.001)


@pytest.mark.parametrize("lie", ["silence", "invented_rounds", "false_memories", "false_progress"])
def test_commits_go_on_while_one_voter_obstructs(four, lie: str) -> None:
    ann, bob, liam, lola = four
    with lying(liam, lie):
        wait_for(lambda: liam.name in ann.neighbours() & bob.neighbours() & lola.neighbours(), "the liar to connect")
        write_at_once(ann, bob, lola)
        assert all(device.status().voting for device in (ann, bob, lola))
    assert not any("is a copy" in device.log() for device in four)


def test_two_votes_are_survived_and_proved(four) -> None:
    ann, bob, liam, lola = four
    with lying(liam, "two_votes"):
        lie, (one, other) = proof_against(liam, ann, bob, lola)
    assert "two candidates" in lie
    assert (one.act, one.round, one.base) == (other.act, other.round, other.base)
    assert one.candidate != other.candidate
    bob.restart()
    assert liam.name in {proof.device for proof in bob.status().proofs}


def test_false_weight_is_survived_and_proved(four) -> None:
    ann, bob, liam, lola = four
    with lying(lola, "false_weight"):
        lie, (said,) = proof_against(lola, ann, bob, liam)
    assert "weight that it did not hold" in lie
    assert said.units.is_majority


def test_a_liar_and_one_honest_voter_commit_nothing(four) -> None:
    ann, bob, liam, lola = four
    with apart(ann, liam), lying(lola, "false_weight"):
        version, dropped = bob.status().version, bob.log().count("certificate does not prove")
        (bob.root / "minority").write_text("waits")
        wait_for(lambda: bob.log().count("certificate does not prove") > dropped, "a false commit to be refused")
        assert (bob.status().version, bob.status().quorum) == (version, False)
    settle(*four)
    assert texts(ann.root)["minority"] == "waits"
    assert len({tuple(entry.vguid for entry in device.client.log()) for device in four}) == 1


def test_with_no_quorum_a_loan_and_a_retirement_are_reported_as_filed(fleet: Fleet) -> None:
    ann = fleet.device("ann")
    ann.ctl("init", "--byzantine", "--name", "ann", "--listen", ANY_PORT)
    bob, cat = fleet.invited(ann.start(), "bob"), fleet.invited(ann, "cat")
    wait_until_connected(ann, bob, cat)
    settle(ann, bob, cat)
    ann.go_offline()
    with ThreadPoolExecutor() as pool:
        loan = pool.submit(ann.refusal, "proxy", "bob", "--unmet")
        wait_for(lambda: "retirement is filed" in cat.refusal("retire", "--timeout", "1"), "cat to file it")
        assert "is filed" in loan.result()
    assert "comes back when" in ann.refusal("unproxy")
