"""Ways for a device to come in, and the roles it can have."""

import errno
import os
import random
import subprocess
from pathlib import Path

import pytest

from oceanfs import OceanError
from testkit.devices import ANY_PORT, CTL, Fleet, fails_with, free_address, run, settle, wait_for, wait_until_connected
from tests.trees import describe, grow_tree, texts


def weights(fleet: Fleet) -> dict[str, float]:
    return {member.name: round(member.weight, 2) for member in fleet.devices[-1].status().members}


def test_a_storage_device_votes_keeps_and_relays_what_it_cannot_read(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    server = fleet.invited(ann, "server", "storage")
    assert weights(fleet) == {"ann": 0.33, "bob": 0.33, "server": 0.33}
    wait_until_connected(ann, bob, server)
    bob.stop()
    secrets = [b"secret-directory", b"secret-name", b"secret-xattr", b"secret-snapshot", os.urandom(32)]
    path, content = Path("secret-directory/secret-name"), secrets[-1] + os.urandom(500_000)
    (ann.root / path.parent).mkdir()
    (ann.root / path).write_bytes(content)
    (ann.root / "small").write_bytes(secrets[-1])
    os.setxattr(ann.root / path, "user.secret-xattr", secrets[-1])
    ann.client.create_snapshot("secret-snapshot")
    settle(ann, server)
    ann.stop()

    bob.mount().sync()
    assert (bob.root / path).read_bytes() == content
    assert "storage device" in server.refusal("mount", server.root)
    assert "storage device" in server.refusal("log")
    assert not server.root.exists()
    server.stop()
    stored = b"".join(file.read_bytes() for file in server.state.rglob("*") if file.is_file())
    assert len(stored) > len(content)
    assert [secret for secret in secrets if secret in stored] == []


def test_a_reader_sees_changes_and_can_make_none(fleet: Fleet, tmp_path: Path) -> None:
    (ann,) = fleet.mounted("ann")
    reader = fleet.invited(ann, "reader", "reader", voter=False).mount()
    (ann.root / "file").write_text("for all to read")
    settle(ann, reader)
    assert texts(reader.root) == {"file": "for all to read"}
    for change in ((reader.root / "new").touch, (reader.root / "file").unlink, (reader.root / ".snapshots/x").mkdir):
        with fails_with(errno.EROFS):
            change()
    client = reader.client
    assert client.export_tree("", tmp_path / "out").entries == 2
    for command in (
        lambda: client.import_tree(tmp_path / "out"),
        lambda: client.restore("", "0"),
        lambda: client.create_snapshot("mine"),
    ):
        with pytest.raises(OceanError, match="is a reader"):
            command()
    assert "run this on ann" in reader.refusal("invite")


def test_with_dial_the_inviter_calls_the_newcomer(fleet: Fleet) -> None:
    (laptop,), server, address = fleet.mounted("laptop"), fleet.device("server"), free_address()
    (laptop.root / "file").write_text("sent")
    server.ctl("join", laptop.ctl("invite", "--dial", address).stdout, "--name", "server")
    assert server.status().listening == address
    settle(laptop, server.mount())
    assert texts(server.root) == {"file": "sent"}


def test_a_token_can_lead_to_another_member_while_its_admin_is_off(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    token = ann.ctl("invite", "--address", str(bob.status().listening), "--voter", "--role", "admin").stdout
    ann.stop()
    dan = fleet.device("dan").join(token)
    wait_until_connected(bob, cat, dan)
    assert weights(fleet) == {"ann": 0.25, "bob": 0.25, "cat": 0.25, "dan": 0.25}
    assert fleet.invited(dan, "eve").status().volume == bob.status().volume


def test_a_device_with_no_vote_writes_and_is_not_waited_for(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    bob = fleet.device("bob").join(ann.ctl("invite", "--no-voter").stdout).mount()
    assert weights(fleet) == {"ann": 1, "bob": 0}
    (bob.root / "from-bob").write_text("1")
    bob.sync()
    bob.stop()
    (ann.root / "from-ann").write_text("2")
    ann.sync()
    assert texts(ann.root) == {"from-bob": "1", "from-ann": "2"}


def test_files_are_readable_straight_after_joining_and_then_without_the_others(fleet: Fleet, tmp_path: Path) -> None:
    ann, source = fleet.founder(), grow_tree(tmp_path / "tree", 100)
    (source / "large").write_bytes(large := random.Random(4).randbytes(48 << 20))
    ann.client.import_tree(source)
    bob = fleet.device("bob").join(ann.client.invite()).mount()
    with (bob.root / "large").open("rb") as file:
        assert os.pread(file.fileno(), 1000, len(large) - 1000) == large[-1000:]
    bob.sync()
    ann.stop()
    assert describe(bob.root) == describe(source)


def test_a_read_of_what_nobody_in_reach_has_fails_in_time_and_works_later(fleet: Fleet, tmp_path: Path) -> None:
    ann = fleet.founder()
    (tmp_path / "file").write_bytes(content := os.urandom(100_000))
    ann.client.import_tree(tmp_path / "file", "file")
    bob = fleet.device("bob")
    bob.state.mkdir()
    (bob.state / "config.toml").write_text('offline = true\nfetch_timeout = "0.2s"\n')
    bob.join(ann.client.invite()).mount()
    with fails_with(errno.EIO):
        (bob.root / "file").read_bytes()
    bob.configure("fetch_timeout")
    bob.go_online()
    assert (bob.root / "file").read_bytes() == content


def test_of_two_devices_that_use_one_token_at_once_only_one_gets_in(fleet: Fleet) -> None:
    ann = fleet.founder()
    token, rivals = ann.client.invite(), [fleet.device("bob"), fleet.device("cat")]
    commands = [rival.command("join", token, "--listen", ANY_PORT) for rival in rivals]
    processes = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for command in commands]
    remarks = [process.communicate()[1] for process in processes]
    assert sorted(process.returncode for process in processes) == [0, 1]
    assert "already been used" in "".join(remarks)
    assert len(ann.status().members) == 2
    assert sorted(rival.state.exists() for rival in rivals) == [False, True]


def test_port_7411_opens_only_with_an_invitation_and_a_second_device_finds_another(
    fleet: Fleet, namespaces: None
) -> None:
    ann, bob = fleet.device("ann"), fleet.device("bob")
    script = """set -e
        ip link set lo up
        "$0" --state "$1" init; "$0" --state "$1" start
        ss -Htln | wc -l
        "$0" --state "$2" join "$("$0" --state "$1" invite)"
        "$0" --state "$2" sync --timeout 30"""
    result = run("unshare", "--net", "sh", "-c", script, CTL, ann.state, bob.state)
    assert result.stdout.strip() == "0"
    assert ann.status().listening == ":7411" != bob.status().listening
    wait_for(bob.connected, "the two to connect")
