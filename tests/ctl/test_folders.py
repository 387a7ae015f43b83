"""Several folders of one user: their names, and the commands that choose among them or cover them all."""

import json
import os
import pty
import signal
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from oceanfs import Client
from oceanfs.api.folder_names import free_name, is_folder_name, named_states, state_named
from oceanfs.api.settings import GetRelay
from oceanfs.ctl.folder_choice import folder_to_join
from oceanfs.ctl.target import CommandTarget
from oceanfs.errors import OceanError
from oceanfs.history.relay_address import RelayAddress
from oceanfs.ledger.token import parse_token
from oceanfs.statedir import enrolment, folder_list, reserved_port
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.volume_mark import mark_volume
from testkit.devices import ANY_PORT, CTL, Device, Fleet, Result, free_address, run, sentence_of, wait_for


class Account:
    """One user's home directory, whose commands name no state directory."""

    def __init__(self, fleet: Fleet, name: str) -> None:
        self._fleet, first = fleet, fleet.device(name)
        self.home, self.environment = first.home, first.environment
        self._folders: dict[str, Device] = {}

    def folder(self, name: str) -> Device:
        """Call it before the folder is made, so that the fleet answers for its daemon."""
        if name not in self._folders:
            device = self._folders[name] = self._fleet.device(f"{self.home.name}-{name}")
            device.state, device.root = self.home / ".local/share/oceanfs" / name, self.home / name
        return self._folders[name]

    def ctl(self, *arguments: str | Path, code: int | None = 0, **options: object) -> Result:
        return run(CTL, *arguments, code=code, **{"env": self.environment, "cwd": self.home, **options})

    def refusal(self, *arguments: str | Path) -> str:
        return sentence_of(self.ctl(*arguments, code=None))

    def listed(self, *before: str | Path) -> dict[str, dict[str, object]]:
        return {each["name"]: each for each in json.loads(self.ctl(*before, "folders", "--json").stdout)}


@pytest.fixture
def home(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Path:
    """The home directory of this process."""
    for name in ("OCEANFS_STATE", "XDG_DATA_HOME", "XDG_CONFIG_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


@pytest.fixture(scope="module")
def _people(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[tuple[Fleet, Account]]:
    with closing(Fleet(tmp_path_factory.mktemp("folders"))) as fleet:
        ann, bob = Account(fleet, "ann"), fleet.founder("bob")
        bob.root = bob.home / "Team plans"
        token = bob.mount().client.invite()
        ann.folder("default").init().mount()
        ann.folder("Team-plans")
        assert "--folder Team-plans mount" in ann.ctl("join", token, "--name", "ann", "--listen", ANY_PORT).stderr
        ann.ctl("mount", "Team-plans")
        yield fleet, ann


@pytest.fixture
def ann(_people: tuple[Fleet, Account]) -> Iterator[Account]:
    """She has mounted a folder of her own, and one that she joined as bob's writer."""
    with _people[0].watched():
        yield _people[1]


def made(name: str, listen: str | None = ANY_PORT) -> StateDirectory:
    enrolment.init(state := StateDirectory(state_named(name)), "ann", listen)
    return state


@pytest.mark.parametrize(
    ("wish", "name"),
    [
        ("Photos", "Photos"),
        ("Team plans", "Team-plans"),
        ("../../.ssh", "ssh"),
        ("/etc/passwd", "etc-passwd"),
        ("..", "folder"),
        ("", "folder"),
        ("--state", "state"),
        ("DEFAULT", "DEFAULT-2"),
        ("work", "work-3"),
        ("cafe\u0301", "café-2"),
        ("a\x1b[2J\n\u202e\0\udcffb", "a-2J-b"),
        ("फ़ोटो", "फ़ोटो"),
        ("𠀀" * 500, "𠀀" * 44),
    ],
    ids=range(13),
)
def test_any_text_gives_a_new_name_that_is_one_step_of_a_path(wish: str, name: str) -> None:
    assert free_name(wish, ["Work", "work-2", "Café"]) == name and is_folder_name(name)


@pytest.mark.parametrize("name", ["", "..", "../x", "a/b", ".hidden", "-x", "a b", "x" * 49])
def test_a_name_that_could_be_a_path_or_an_option_is_refused(home: Path, name: str) -> None:
    with pytest.raises(OceanError, match="not a folder's name"):
        CommandTarget(None, name).state()


def test_a_name_is_found_in_any_case(home: Path) -> None:
    work = made("Work")
    assert CommandTarget(None, "wORK").state().path == work.path == home / ".local/share/oceanfs/Work"
    with pytest.raises(OceanError, match="no folder named 'Wrok'"):
        CommandTarget(None, "Wrok").volume()


def test_a_users_only_folder_needs_no_name(home: Path) -> None:
    assert made("Work").path == CommandTarget(None).volume().path
    made("Photos")
    with pytest.raises(OceanError, match="one of Photos, Work"):
        CommandTarget(None).volume()


def test_what_lies_beside_oceanfs_state_is_not_taken_for_folders(home: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("OCEANFS_STATE", str(home / "state"))
    (home / "Work").mkdir()
    assert named_states() == {"default": home / "state"}
    assert (made("default").path, made("Work").path) == (home / "state", home / "state.folders/Work")
    with pytest.raises(OceanError, match="--folder Team join"):
        folder_to_join(CommandTarget(None), bytes(32), "Team")


def test_a_token_never_leads_into_a_directory_that_is_there_unless_its_own_join_left_it(home: Path) -> None:
    def chosen(wish: str) -> str:
        return folder_to_join(CommandTarget(None), bytes(32), wish).path.name

    assert chosen("Work") == "default"
    made("Work")
    (other := StateDirectory(state_named("Team"))).path.mkdir()
    mark_volume(other, b"\1" * 32)
    assert [chosen(wish) for wish in ("default", "work", "Team", "../Work")] == [
        "default-2",
        "work-2",
        "Team-2",
        "Work-2",
    ]
    mark_volume(other, bytes(32))
    assert chosen("anything") == "Team"


def test_folders_never_share_a_port_though_none_is_open(home: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    first = int(free_address().split(":")[1])
    monkeypatch.setattr(reserved_port, "FURTHER_PORTS", [first, *{int(free_address().split(":")[1]) for _ in "ab"}])
    states = [made(name, None) for name in ("default", "a", "b")]
    ports = list(map(reserved_port.reserved_port, states))
    assert ports[0] is None and len({*ports}) == 3
    for port, owner in ((7411, "default"), (ports[1], "a")):
        with pytest.raises(OceanError, match=f"that of the folder {owner};"):
            made("c", f"127.0.0.1:{port}")


def test_a_new_folder_gets_a_unit_if_another_has_one_and_one_command_removes_all(fleet: Fleet, namespaces) -> None:
    def ctl(*arguments: str) -> str:
        """An empty /run hides this machine's own systemd."""
        script = 'mount -t tmpfs none /run && exec "$@"'
        return run("unshare", "--mount", "sh", "-c", script, "sh", CTL, *arguments, env=ann.environment).stderr

    def enabled() -> list[str]:
        return sorted(link.name.split("-")[1] for link in ann.home.glob(".config/systemd/user/*.wants/*.service"))

    ann = Account(fleet, "ann")
    ann.folder("default").init(), ann.folder("Work").init()
    assert "Work: Installed" in ctl("service", "install")
    ctl("--folder", "Later", "init", "--listen", ANY_PORT)
    ctl("--state", str(ann.home / "nameless"), "init", "--listen", ANY_PORT)
    assert enabled() == ["Later", "Work", "default"]
    ctl("service", "remove")
    assert not list(ann.home.rglob("*.service"))


def test_folders_are_listed_with_their_verdicts_and_none_is_started(ann: Account, fleet: Fleet) -> None:
    apart = fleet.device("apart").init()
    listed = ann.listed("--state", apart.state)
    assert list(listed) == ["default", "Team-plans", "state"]
    for name in ("default", "Team-plans"):
        folder, shown = ann.folder(name), listed[name]
        assert (shown["state"], shown["mountpoint"]) == (str(folder.state), str(folder.root))
        assert shown["safe"] is False and shown["running"]
    assert listed["default"]["verdict"]["kind"] == ann.folder("default").status().verdict.kind
    assert (listed["state"]["verdict"]["kind"], listed["state"]["mountpoint"], apart.pid()) == ("stopped", None, None)


def test_a_frozen_daemon_does_not_hang_the_list(ann: Account, home: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(folder_list, "ANSWER_S", 0.1)
    os.kill(pid := ann.folder("default").pid(), signal.SIGSTOP)
    try:
        (report,) = folder_list.report_on(folder_list.list_folders([ann.folder("default").state]))
    finally:
        os.kill(pid, signal.SIGCONT)
    assert (report.verdict.kind, report.safe) == ("silent", False)


def test_joining_a_volume_again_says_which_folder_has_it(ann: Account, _people: tuple[Fleet, Account]) -> None:
    bob = next(each for each in _people[0].devices if each.name == "bob")
    token = replace(parse_token(bob.client.invite()), name="another")
    assert "already, as the folder Team-plans" in ann.refusal("join", str(token))


def test_a_path_finds_its_folder_while_that_is_unmounted(ann: Account) -> None:
    team = ann.folder("Team-plans")
    (team.root / "minutes").write_text("agreed")
    ann.ctl("unmount", team.root)
    assert (team.mountpoints(), ann.folder("default").mountpoints()) == ([], [ann.folder("default").root])
    ann.ctl("export", "Team-plans/minutes", "copy")
    assert (ann.home / "copy").read_text() == "agreed"
    ann.ctl("mount", team.root)
    assert (team.root / "minutes").read_text() == "agreed"


def test_one_doctor_covers_every_folder_and_its_advice_names_them(ann: Account) -> None:
    findings = json.loads(ann.ctl("doctor", "--json", code=None).stdout)["findings"]
    assert [each["folder"] for each in findings if each["check"] == "mount"] == ["default", "Team-plans"]
    assert [each["folder"] for each in findings if each["check"] == "fuse"] == [None]
    assert any("`oceanfs-ctl --folder default " in (each["advice"] or "") for each in findings)


def test_a_second_folder_is_offered_and_has_the_relay_of_those_that_the_user_administers(
    ann: Account,
) -> None:
    relay = RelayAddress("127.0.0.1", 1, bytes(32), bytes(16)).spelled()
    stopped, work = ann.folder("stopped").init(), ann.folder("Work")
    said = ann.ctl("config", "relay", relay).stderr
    assert "Team-plans: You are not its admin" in said and stopped.pid() is None
    assert [ann.folder(name).client.call(GetRelay()) for name in ("default", "Team-plans")] == [relay, ""]
    stopped.mount()
    wait_for(lambda: any("set the relay" in str(each.events) for each in stopped.client.log()), "the relay to commit")

    assert f"`oceanfs-ctl --folder Work mount {work.root} --strict`" in ann.refusal("mount", "Work", "--strict")
    assert not work.state.exists()
    leader, terminal = pty.openpty()
    os.write(leader, b"y\n")
    run("sh", "-c", '"$@" 2>&0', "sh", CTL, "mount", "Work", stdin=terminal, env=ann.environment, cwd=ann.home)
    os.close(leader), os.close(terminal)
    assert (work.mountpoints(), Client(work.state).call(GetRelay())) == ([work.root], relay)
    work.configure("listen", ANY_PORT)
    (address,) = parse_token(token := work.client.invite()).addresses
    assert address.port == reserved_port.reserved_port(StateDirectory(work.state)) and parse_token(token).name == "Work"

    assert ann.ctl("offline", "--all").stderr.count("Offline.") == 4 and work.status().offline
    ann.ctl("online", "--all")
    for device in (stopped, work):
        device.stop()
        device.state.rename(device.home / "gone")
