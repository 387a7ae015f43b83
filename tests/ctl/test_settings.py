"""config."""

import socket

from oceanfs.statedir.settings import SettingsFile
from testkit.devices import Fleet, Pair, wait_until_connected


def test_a_setting_is_set_read_and_reset_with_no_daemon(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    ann.ctl("config", "ignore", "build/", "*.o")
    assert ann.ctl("config", "ignore").stdout == "build/\n*.o\n"
    assert 'ignore = ["build/", "*.o"]' in ann.ctl("config").stdout.splitlines()
    ann.ctl("config", "ignore", "")
    assert ann.json("config")["ignore"] == []
    assert ann.pid() is None


def test_a_wrong_key_or_value_is_refused_and_the_file_stays_as_it_was(pair: Pair) -> None:
    before = (pair.ann.state / "config.toml").read_bytes()
    assert "did you mean listen?" in pair.ann.refusal("config", "lisen")
    assert "did you mean listen?" in pair.ann.refusal("config", "lisen", "127.0.0.1:0")
    assert "true or false" in pair.ann.refusal("config", "offline", "maybe")
    assert (pair.ann.state / "config.toml").read_bytes() == before


def test_a_new_port_applies_at_once_and_a_taken_one_changes_nothing(fleet: Fleet) -> None:
    ann = fleet.founder()
    bob = fleet.invited(ann, "bob")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "already in use" in ann.refusal("config", "listen", address)
    assert ann.json("config", "listen") == "127.0.0.1:0"
    wait_until_connected(ann, bob)
    ann.ctl("config", "listen", address)
    assert ann.status().listening == address
    wait_until_connected(ann, bob)

    ann.stop()
    with socket.create_server(("127.0.0.1", int(address.split(":")[1]))):
        assert "already in use" in ann.refusal("mount", ann.root)
    assert (ann.pid(), ann.root.exists()) == (None, False)


def test_a_mistake_in_the_file_stops_the_start_and_is_named_with_its_line(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    (ann.state / "config.toml").write_text('listen = "127.0.0.1:0"\nofline = true\n')
    assert "config.toml, line 2: There is no setting 'ofline'; did you mean offline?" in ann.refusal("start")
    ann.ctl("config", "ofline", "")
    assert not ann.start().status().offline


def test_metrics_are_switched_on_and_off_by_those_words(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    for word, address in (("on", "127.0.0.1:9411"), ("off", "")):
        ann.ctl("config", "metrics", word)
        assert SettingsFile(ann.state / "config.toml").read().metrics == address
