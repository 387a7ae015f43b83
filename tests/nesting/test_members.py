"""The owner's devices join a shared directory by themselves, and stay in it as they are in its parent."""

from contextlib import closing

import pytest

from oceanfs.api.settings import GetRelay, SetRelay
from oceanfs.errors import OceanError
from oceanfs.ledger.token import parse_token
from oceanfs.net.messages import Unrecognised
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from testkit.devices import Device, Fleet, free_address, settle, wait_for, wait_until_connected
from testkit.relays import RelayProcess
from testkit.routers import Internet
from tests.nesting.nested import nested, roles, share, weights
from tests.trust.callers import answers_until_dropped


def write(device: Device, name: str) -> None:
    (file := device.home / name).write_text(name)
    device.client.import_tree(file, name)


def has(device: Device, name: str) -> bool:
    device.client.export_tree(name, copy := device.home / f"copy-of-{name}")
    return copy.read_text() == name


def test_a_device_that_was_off_joins_through_a_storage_device_and_votes_only_then(fleet: Fleet) -> None:
    ann = fleet.founder()
    box, cat = fleet.invited(ann, "box", "storage"), fleet.invited(ann, "cat")
    settle(ann, box, cat)
    cat.stop()
    share(ann)
    write(nested(ann), "plan")
    wait_for(lambda: roles(nested(box)) == roles(ann), "the others to be admitted")
    wait_for(lambda: weights(nested(box)) == pytest.approx({"ann": 2 / 3, "box": 1 / 3}), "box to vote")
    settle(nested(ann), nested(box))
    ann.stop()

    # A crash in an earlier attempt left a draft, and half a key.
    left = cat.state / nested(box).state.relative_to(box.state)
    (left / "store.new").mkdir(parents=True)
    (left / "store.new" / "index").write_text("torn")
    (left / "device.key.new").write_text("torn")
    wait_until_connected(nested(cat.start()), nested(box))
    assert has(nested(cat), "plan")

    ann.start()
    wait_for(lambda: weights(nested(cat)) == weights(cat), "cat to vote")
    settle(nested(ann), nested(cat))
    ann.stop()
    write(nested(cat), "more")
    nested(cat).sync()


def test_the_roster_follows_the_parents_and_guests_are_left_alone(fleet: Fleet) -> None:
    ann = fleet.founder()
    share(ann)
    inner = nested(ann)
    write(inner, "plan")
    guest = fleet.invited(inner, "bob")
    assert weights(inner) == {"ann": 1}

    bob = fleet.device("own-bob")
    bob.name = "bob"
    bob.join(ann.client.invite(), cache_size="4M")
    members = nested(bob).status().members
    assert [(each.name, each.guest, each.lazy) for each in members] == [
        ("ann", False, False),
        ("bob-2", True, False),
        ("bob", False, True),
    ]
    wait_until_connected(inner, nested(bob))
    assert has(nested(bob), "plan")
    assert "writer (guest)" in inner.ctl("members").stdout

    ann.client.set_member("bob", role="reader")
    wait_for(lambda: roles(guest) == {"ann": "admin", "bob-2": "writer", "bob": "reader"}, "the role to follow")
    for change in (lambda: inner.client.revoke("bob"), lambda: inner.client.set_member("bob", role="admin")):
        with pytest.raises(OceanError, match="one of the owner's devices"):
            change()
    ann.client.revoke("bob")
    assert roles(inner) == {"ann": "admin", "bob-2": "writer"}


def test_a_guest_comes_to_the_one_port_and_learns_nothing_of_the_parent(fleet: Fleet, tmp_path) -> None:
    ann = fleet.founder()
    share(ann)
    token = nested(ann).client.invite()
    assert [str(each) for each in parse_token(token).addresses] == [ann.status().listening]
    guest = fleet.device("gus").join(token)
    wait_until_connected(guest, nested(ann))
    assert roles(ann) == {"ann": "admin"}

    ann.client.invite()  # Until it has company, the parent takes no calls at all.
    (answer,) = answers_until_dropped(ann, load_identity(StateDirectory(guest.state).key_file), Unrecognised(0))
    assert (answer.tip, answer.history) == (0, None)

    ann.go_offline()
    assert nested(ann).status().offline
    assert (nested(ann).connected(), nested(ann).status().listening) == (set(), None)
    ann.configure("listen", moved := free_address())
    ann.go_online()
    assert nested(ann).status().listening == moved
    wait_until_connected(guest, nested(ann))

    with closing(RelayProcess(tmp_path / "relay", "--listen", "127.0.0.1:0")) as relay:
        ann.client.call(SetRelay(relay.address))
        wait_for(lambda: guest.client.call(GetRelay()) == relay.address, "the relay to follow")
        late = fleet.device("hal").join(nested(ann).client.invite(address=free_address()))
        wait_until_connected(late, nested(ann))


def test_a_device_that_retires_leaves_its_work_with_the_owners_other_device(fleet: Fleet) -> None:
    ann = fleet.founder()
    bob = fleet.invited(ann, "bob", "admin")
    share(bob)
    wait_for(lambda: weights(nested(ann)) == weights(ann), "ann to have the deciding vote here too")
    ann.client.proxy("bob")
    wait_for(lambda: weights(nested(ann)) == {"bob": 1}, "the proxy to follow")
    ann.client.unproxy()
    wait_for(lambda: weights(nested(ann)) == weights(ann), "the weight to come back")
    guest = fleet.invited(nested(bob), "gus")
    settle(nested(ann), nested(bob), guest)

    ann.go_offline()
    write(nested(bob), "last")
    with pytest.raises(OceanError, match="has not left a shared directory"):
        bob.client.retire(timeout_s=0.5)
    ann.go_online()
    assert bob.client.retire() == "ann"
    bob.stop()
    wait_for(lambda: roles(nested(ann)) == {"ann": "admin", "gus": "writer"}, "bob to be gone")
    assert weights(nested(ann)) == {"ann": 1}
    assert has(nested(ann), "last")


def test_a_member_that_another_has_not_heard_of_still_proves_itself_and_brings_the_folder(fleet: Fleet) -> None:
    ann = fleet.founder()
    share(ann)
    bob = fleet.invited(ann, "bob", voter=False)
    nested(bob)
    bob.stop()
    cat = fleet.invited(ann, "cat", voter=False)
    nested(cat)
    ann.stop()
    wait_until_connected(bob.start(), cat)
    wait_until_connected(nested(bob), nested(cat))


def test_a_device_that_syncs_by_bundle_is_told_what_it_lacks(fleet: Fleet) -> None:
    ann = fleet.founder()
    cabin = fleet.invited(ann, "cabin")
    cabin.go_offline()
    share(ann)
    assert "leaves out what is done in shared directories" in ann.ctl("bundle", "create", "b").stderr
    cabin.client.apply_bundle(ann.home / "b")
    assert "bundles do not carry shared directories" in cabin.warnings()["shared_not_joined"]
    cabin.go_online()
    nested(cabin)
    assert "shared_not_joined" not in cabin.warnings()


def test_a_server_joins_though_it_cannot_call_the_device_that_shared(internet: Internet, fleet: Fleet) -> None:
    server = internet.server().device(fleet, "server").init().start()
    laptop = internet.router("fully-random").host().device(fleet, "laptop").join(server.client.invite("admin"))
    wait_until_connected(server, laptop)
    share(laptop)
    wait_for(lambda: weights(nested(server)) == weights(server), "the server to join and vote")
