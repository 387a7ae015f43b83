"""`relay` and `config relay`, as they are typed."""

import shlex
import stat
from contextlib import closing

import pytest

from oceanfs.api.settings import SetRelay
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.relay_address import RelayAddress
from testkit.devices import ANY_PORT, CTL, Fleet, free_address, run, sentence_of
from testkit.relays import RelayProcess

ADDRESS = RelayAddress("::1", 7412, bytes(range(32)), bytes(range(16)))


def test_an_address_survives_mail_and_another_host_but_not_a_slip():
    text = ADDRESS.spelled()
    assert RelayAddress.parse(f" {text[:40]}\n  {text[40:]}\n") == ADDRESS
    assert str(RelayAddress.parse(text.replace("[::1]:7412", "relay.example:443"))) == "relay.example:443"
    slips = [(text[:-1], "incomplete"), (text[:-9] + "7" + text[-8:], "mistyped"), (text + "é", "mistyped")]
    slips += [("relay.example:7412", "not a relay's"), (text.replace("7412", "0"), "port")]
    slips += [(text.replace("[::1]", ""), "host"), (text.replace("::1", "\x1b"), "host")]
    for slip, cause in slips:
        with pytest.raises(Malformed, match=cause) as raised:
            RelayAddress.parse(slip)
        assert text[-30:-10] not in str(raised.value)


def test_the_unit_runs_the_same_relay_which_keeps_only_its_key(tmp_path):
    state, options = tmp_path / "a relay", ("--listen", free_address(), "--address", "relay.example:443")
    unit = run(CTL, "--state", state, "relay", *options, "--print-unit").stdout
    settings = dict(line.split("=", 1) for line in unit.splitlines() if "=" in line)
    assert settings["StandardOutput"] == "null"
    program, *words = shlex.split(settings["ExecStart"])
    assert (program, words[:3]) == (f":{CTL}", ["--state", str(state), "relay"])
    with closing(RelayProcess(state, *words[3:])) as relay:
        assert str(RelayAddress.parse(relay.address)) == "relay.example:443"
        assert run(CTL, *words, "--print-address").stdout == relay.address + "\n"
        assert "already in use; choose another with --listen." in sentence_of(run(CTL, *words, code=None))
        assert (relay.stop(), relay.process.returncode) == ("", 0)
    assert {path.name: stat.S_IMODE(path.stat().st_mode) for path in state.iterdir()} == {"relay.key": 0o600}
    (state / "relay.key").write_bytes(b"\1rot")
    assert "relay.key is damaged" in sentence_of(run(CTL, *words, code=None))


def test_a_relay_with_nowhere_to_keep_its_key_runs_and_says_what_that_costs(tmp_path):
    (tmp_path / "file").touch()
    assert "another at the next start" in RelayProcess(tmp_path / "file/state", "--listen", ANY_PORT).stop()


def test_a_relay_that_cannot_be_used_is_named_with_the_reason(fleet: Fleet):
    ann = fleet.founder()
    assert "not a relay's address" in ann.refusal("config", "relay", "relay.example:7412")
    host, port = free_address().split(":")
    ann.client.invite()
    outcome = ann.client.call(SetRelay(RelayAddress(host, int(port), ADDRESS.key, ADDRESS.secret).spelled()))
    assert (outcome.is_the_volumes, outcome.problem) == (True, "nothing answers there")
    assert f"The relay at {host}:{port} cannot be used: nothing answers there." in ann.warnings()["relay"]
