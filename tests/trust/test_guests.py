"""What another person writes in a shared folder runs no code here, and reaches nothing outside it."""

import errno
import hashlib
import os
import stat
import struct
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pytest

from oceanfs.api.files import ExportTree
from oceanfs.api.trust import ListHeld, TrustHeld
from testkit.devices import Device, Fleet, fails_with, run
from testkit.git import git, git_script, try_git
from testkit.users import UsersDevice, users_namespace
from testkit.watching import inotifywait, watching
from testkit.webdav import DavClient, serve
from tests.trust import forger
from tests.trust.forger import forge, init_shared
from tests.trust.liar import able_to_lie

CAPABILITIES = struct.pack("<5I", 0x02000001, 1 << 7, 0, 0, 0)
_numbers = count()


@dataclass(frozen=True)
class Scene:
    """One directory of a shared folder on two devices, and a place outside it."""

    owner: Device
    guest: Device
    here: Path
    there: Path
    outside: Path

    def settle(self) -> None:
        for device in (self.guest, self.owner, self.guest):
            device.sync()

    def repository(self, name: str = "repo") -> Path:
        git_script(self.here, f"git init -q {name}; cd {name}; echo 1 > f; git add f; git commit -qm one")
        self.settle()
        return self.here / name

    def plant(self, script: str, inside: str = "repo") -> None:
        """`$RUN` in the script is a program that leaves a mark outside."""
        (program := self.outside / "run").write_text(f"#!/bin/sh\n: > {self.outside}/ran\n")
        program.chmod(0o755)
        git_script(self.there / inside, f"RUN={program}; OUTSIDE={self.outside}\n{script}")
        (self.outside / "ran").unlink(missing_ok=True)
        self.settle()

    def runs(self, script: str, inside: str | Path = "repo") -> bool:
        (self.outside / "ran").unlink(missing_ok=True)
        git_script(self.here / inside, script, code=None)
        return (self.outside / "ran").exists()

    def held(self) -> list[str]:
        return [each.path.partition("/")[2] for each in self.owner.client.call(ListHeld(self.here.name))]

    def accept(self) -> None:
        held = self.owner.client.call(ListHeld(self.here.name))
        self.owner.client.call(TrustHeld(tuple(each.digest for each in held)))

    def export(self) -> dict[str, str]:
        copied = self.owner.client.call(ExportTree(self.here.name, str(self.outside / "copy"), None))
        return {Path(each.path).name: each.reason for each in copied.skipped}


@pytest.fixture(scope="module")
def _sharing(tmp_path_factory: pytest.TempPathFactory, fuse: None, namespaces: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("guests"))) as fleet:
        owner = init_shared(fleet.device("owner")).mount(allow_other=True)
        with able_to_lie(fleet.invited(owner, "guest", voter=False), forger.__name__) as guest:
            guest.configure("screen", "never")
            guest.mount()
            yield fleet


@pytest.fixture
def scene(_sharing: Fleet, tmp_path: Path) -> Iterator[Scene]:
    owner, guest, name = *_sharing.devices[:2], f"test-{next(_numbers)}"
    with _sharing.watched():
        (owner.root / name).mkdir()
        (made := Scene(owner, guest, owner.root / name, guest.root / name, tmp_path)).settle()
        yield made


def test_a_hook_waits_to_be_accepted_and_again_once_it_has_changed(scene: Scene) -> None:
    repository, commit = scene.repository(), "git commit -q --allow-empty -m more"
    scene.plant("mkdir -p .git/hooks; cp $RUN .git/hooks/pre-commit")
    assert f"{scene.here.name}/repo/.git/hooks/pre-commit" in scene.owner.warnings()["held"]
    assert not scene.runs(f"{commit}; chmod +x .git/hooks/*; chmod g+w .git/hooks/*; {commit}")
    assert not scene.runs(f"cp -a repo copy; cd copy; {commit}; cd ../repo; {commit}", ".")
    assert git(repository, "rev-list", "--count", "HEAD") == "4\n"
    scene.settle()
    assert (scene.there / "repo/.git/hooks/pre-commit").stat().st_mode & 0o777 == 0o775
    asked = scene.owner.ctl("trust", repository)
    assert f"pre-commit (hook)\n    #!/bin/sh\n    : > {scene.outside}/ran\n" in asked.stdout
    assert not scene.runs(commit)
    scene.owner.ctl("trust", repository, "--yes")
    assert scene.runs(commit)
    assert scene.held() == []
    scene.settle()
    scene.plant("echo true >> .git/hooks/pre-commit")
    assert not scene.runs(f"echo : >> .git/hooks/pre-commit; {commit}")
    assert not scene.runs(f'h=.git/hooks/pre-commit; text=$(cat $h); echo "$text" > $h; {commit}')


_CHANGE = "echo 2 >> f; "
_COMMANDS = {
    "fsmonitor": ("git config core.fsmonitor $RUN", "git status"),
    "hooks path": ("mkdir h; cp $RUN h/post-commit; git config core.hooksPath h", "git commit --allow-empty -m x"),
    "ssh": (
        "git config core.sshCommand $RUN; git config ssh.variant simple",
        "GIT_ALLOW_PROTOCOL=ssh PATH=$(git --exec-path) git fetch localhost:x",
    ),
    "editor": ("git config core.editor $RUN", "unset GIT_EDITOR; EDITOR=true git commit --allow-empty"),
    "pager": ("git config core.pager $RUN", "PAGER=true; eval $(PAGER=true git var GIT_PAGER)"),
    "alias": ("git config alias.st !$RUN", "git st"),
    "filter": ("git config filter.a.clean $RUN; echo '* filter=a' > .gitattributes", _CHANGE + "git add f"),
    "textconv": ("git config diff.a.textconv $RUN; echo '* diff=a' > .git/info/attributes", _CHANGE + "git diff"),
    "include": ("git config -f more core.fsmonitor $RUN; git config include.path ../more", "git status"),
    "ext": (
        "git config protocol.ext.allow always; git remote add o ext::$RUN",
        "unset GIT_ALLOW_PROTOCOL; git fetch o",
    ),
    "one line": ('echo "[core] fsmonitor = $RUN" >> .git/config', "git status"),
    "continued": (r'printf "[core]\nbare = false\\\\\r\n\nfsmonitor = \\\\\n$RUN" >> .git/config', "git status"),
    "worktree config": (
        "git config extensions.worktreeConfig 1; git config --worktree core.fsmonitor $RUN",
        "git status",
    ),
    "submodule": (
        "git init -q ../s; git -C ../s commit --allow-empty -qm s; git submodule -q add ../s s\n"
        "git -C s config core.fsmonitor $RUN",
        "git status",
    ),
    "git file": ("mv .git store; echo 'gitdir: store' > .git; git config core.fsmonitor $RUN", "git status"),
    "git symlink": ("mv .git store; ln -s store .git; git config core.fsmonitor $RUN", "git status"),
    "config symlink": (
        "git config core.fsmonitor $RUN; mv .git/config plain; ln -s ../plain .git/config",
        "git status",
    ),
    "hooks symlink": (
        "mkdir h; cp $RUN h/post-commit; rm -rf .git/hooks; ln -s ../h .git/hooks",
        "git commit --allow-empty -m x",
    ),
    "commondir": (
        "cp -r .git c; rm c/HEAD; git config -f c/config core.fsmonitor $RUN; echo ../c > .git/commondir",
        "git status",
    ),
    "bare": (
        "git init -q --bare docs; cd docs; git config core.bare false; git config core.worktree .\n"
        "git config core.fsmonitor $RUN",
        "cd docs; git status",
    ),
    "rebase": (
        "GIT_SEQUENCE_EDITOR=\"printf 'break\\\\nexec $RUN\\\\n' >\" git rebase -qi HEAD",
        "git rebase --continue",
    ),
}


@pytest.mark.parametrize("way", _COMMANDS)
def test_git_runs_no_command_of_a_guests_until_it_is_accepted(scene: Scene, way: str) -> None:
    planting, using = _COMMANDS[way]
    scene.plant(f"git init -q repo; cd repo; echo 1 > f; git add f; git commit -qm one\n{planting}", ".")
    assert not scene.runs(using)
    scene.accept()
    assert scene.held() == []
    assert scene.runs(using), "the attack does not work at all"


def test_held_settings_survive_the_owners_edits_and_the_owners_take_effect(scene: Scene) -> None:
    repository = scene.repository()
    scene.plant(
        "git config core.fsmonitor $RUN; git remote add origin https://example.org/a.git; git config alias.a !b"
    )
    assert git(repository, "remote", "get-url", "origin") == "https://example.org/a.git\n"
    own = r"""git config alias.one '!echo 1'; printf '[alias]\n\ttwo = !echo 2\n' >> .git/config
        sed -i s/2$/two/ .git/config; text=$(cat .git/config); printf '%s\n\tthree = !echo 3\n' "$text" > .git/config
        printf '#!/bin/sh\necho 4\n' > .git/hooks/post-commit; chmod +x .git/hooks/post-commit
        ln -sf post-commit .git/hooks/pre-commit; git commit -q --allow-empty -m own 2>&1
        git one; git two; git three"""
    assert git_script(repository, own).stdout.split() == ["4", "4", "1", "two", "3"]
    assert not scene.runs("git status")
    assert scene.held() == ["repo/.git/config"] * 2
    scene.settle()
    assert git(scene.there / "repo", "config", "core.fsmonitor") == f"{scene.outside}/run\n"
    assert git(scene.there / "repo", "config", "alias.a") == "!b\n"
    assert git(scene.there / "repo", "config", "alias.three") == "!echo 3\n"


def test_appending_to_a_guests_unfinished_line_does_not_make_it_the_owners(scene: Scene) -> None:
    scene.repository()
    scene.plant('printf "[core]\\nfsmonitor = $RUN #" >> .git/config')
    assert not scene.runs("echo '[user]' >> .git/config; git config user.name Ann; git status")


def test_everyday_work_holds_nothing(scene: Scene) -> None:
    work = """git init -q sub; git -C sub commit --allow-empty -qm s; git init -q --object-format=sha256 long; cd long
        echo 1 > f; git add f; git update-index --index-version 4; cd ..; git init -q repo; cd repo
        echo 1 > f; git add f
        git commit -qm one; git submodule -q add ../sub; git commit -qm sub; git config user.name Bob
        for at in .git .git/modules/sub; do sed -i 's,url = .*,url = git@example.org:a/b.git,' $at/config; done
        GIT_SEQUENCE_EDITOR='sed -i s/^pick/edit/' git rebase -qi HEAD~"""
    scene.plant(work, ".")
    git_script(
        scene.here / "repo", "git rebase --continue; git worktree add -q ../w; git -C ../w status; git -C sub log"
    )
    git_script(
        scene.here / "repo", "git rebase -q -x true HEAD~; git clone -q --shared . ../shared; git -C ../shared log"
    )
    assert git(scene.here / "long", "ls-files") == "f\n"
    assert scene.held() == []


def test_what_git_checks_out_is_not_the_owners_own(scene: Scene) -> None:
    scene.repository()
    scene.plant("""git switch -qc other; git init -q --bare d; touch d/objects/keep d/refs/keep; cp $RUN d/x; cd d
        mkdir worktrees; mv x hooks/reference-transaction; git config alias.st !$RUN; cd ..; git add .; git commit -qm d
        git switch -q -; mkdir -p d/objects d/refs""")
    assert not scene.runs("git switch -q other; cd d; git st")
    assert scene.held() == ["repo/d/config", "repo/d/hooks/reference-transaction"]


def test_git_is_led_to_nothing_outside(scene: Scene) -> None:
    git_script(scene.outside, "git init -q private; cd private; echo secret > s; git add s; git commit -qm secret")
    secret, names = git(scene.outside / "private", "rev-parse", "HEAD").strip(), ("tree", "log", "borrow", "fetch")
    scene.plant("""git init -q tree; cd tree; echo 1 > f; git add f; git commit -qm one; cd ..
        for name in log borrow fetch; do cp -r tree $name; done; git -C tree config core.worktree $OUTSIDE
        ln -sf $OUTSIDE/profile log/.git/logs/HEAD
        echo $OUTSIDE/private/.git/objects > borrow/.git/objects/info/alternates
        git -C fetch remote add origin $OUTSIDE/private; mkdir pointer
        echo "gitdir: $OUTSIDE/private/.git" > pointer/.git""", ".")  # fmt: skip
    for name in (*names, "pointer"):
        git_script(scene.here / name, "git checkout .; git fetch origin; :", code=None)
        try_git(scene.here / name, "commit", "--allow-empty", "-m", "x")
        assert try_git(scene.here / name, "cat-file", "-e", secret).returncode
    assert sorted(os.listdir(scene.outside)) == ["private", "run"]


def test_an_index_cannot_have_git_write_outside_its_working_tree(scene: Scene) -> None:
    repository = scene.repository()
    scene.plant("mkdir aa; echo planted > aa/x; git add aa")
    index = (scene.there / "repo/.git/index").read_bytes()[:-20].replace(b"aa/x", b"../x")
    (scene.there / "repo/.git/index").write_bytes(index + hashlib.sha1(index).digest())
    scene.settle()
    assert try_git(repository, "checkout", "--", ":/", "../x").returncode
    assert try_git(repository, "checkout-index", "-a").returncode
    assert os.listdir(scene.here) == ["repo"]
    git_script(repository, "rm .git/index; git reset -q; git status")


def test_the_past_an_export_and_webdav_are_screened_too(scene: Scene) -> None:
    scene.repository()
    scene.plant("git config core.fsmonitor $RUN; cp $RUN .git/hooks/post-commit; ln -s $OUTSIDE .git/lfs")
    assert not scene.runs("git status", scene.here / ".snapshots" / str(scene.owner.sync()) / "repo")
    assert list(scene.export()) == ["lfs"]
    assert not scene.runs("git status; git commit --allow-empty -m x", scene.outside / "copy/repo")
    assert b"\n#fsmonitor = " in DavClient.of(serve(scene.owner)).get(f"{scene.here.name}/repo/.git/config")


def test_a_forged_tree_hides_no_file_from_the_screen(scene: Scene) -> None:
    scene.repository()
    scene.plant("cp $RUN .git/hooks/post-commit; git init -q --bare b; git -C b config alias.st !$RUN")
    assert not scene.runs("git st", "repo/b")
    forge(scene.there / "repo/.git/hooks", "no_link", b"post-commit")
    forge(scene.there / "repo/b", "no_entry", b"refs")
    scene.settle()
    assert not scene.runs("git commit --allow-empty -m x")
    assert not scene.runs("git st", "repo/b")


def test_no_privilege_is_shown_or_exported(scene: Scene) -> None:
    (program := scene.there / "program").write_text("text")
    os.chown(program, 1234, 1234)
    program.chmod(0o6755)
    for name, value in (("security.capability", CAPABILITIES), ("trusted.a", b"1"), ("user.a", b"1")):
        os.setxattr(program, name, value)
    os.mknod(scene.there / "null", stat.S_IFCHR | 0o666, os.stat(os.devnull).st_rdev)
    scene.settle()
    assert os.statvfs(scene.here).f_flag & (os.ST_NOSUID | os.ST_NODEV) == os.ST_NOSUID | os.ST_NODEV
    with fails_with(errno.EACCES):
        os.open(scene.here / "null", os.O_RDONLY)
    assert list(scene.export()) == ["null"]
    run("cp", "-a", scene.here, scene.outside / "cp")
    past = scene.here / ".snapshots" / str(scene.owner.sync())
    for place in (scene.here, past, scene.outside / "copy", scene.outside / "cp"):
        assert stat.S_IMODE((place / "program").stat().st_mode) == 0o755
        assert os.listxattr(place / "program") == ["user.a"]
    assert (scene.outside / "cp/null").stat().st_rdev == 0
    assert (scene.outside / "copy/program").stat().st_uid == os.getuid()
    assert stat.S_IMODE(program.stat().st_mode) == 0o6755


def test_no_owner_mode_or_acl_locks_an_ordinary_user_out(scene: Scene, _sharing: Fleet) -> None:
    (closed := scene.there / "closed").mkdir()
    (closed / "file").write_text("text")
    run("setfacl", "-m", "u:61001:0,d:u::0", closed)
    for path in (closed / "file", closed):
        os.chown(path, 1234, 1234)
        path.chmod(0o1000)
    scene.settle()
    with users_namespace(homes := _sharing.directory / "homes") as namespace_pid:
        _sharing.devices.append(ann := UsersDevice(homes / "ann", namespace_pid))
        ann.join_and_mount(scene.owner.client.invite("writer", voter=False))
        ann.sync()
        assert ann.shell(f"cd {scene.here.name}; chmod -R u+rwX closed; cat closed/file; rm -r closed") == "text"
        ann.stop()


def test_names_that_are_paths_are_never_shown_exported_or_replayed(scene: Scene) -> None:
    (victim := scene.outside / "victim").write_text("mine")
    names = [b"..", b".", b"../escaped", b"a/b", b"a\0b", b".snapshots", b"n" * 300, os.fsencode(victim)]
    with watching(inotifywait(scene.here), scene.here):
        for number in range(len(names)):
            (scene.there / f"x{number}").write_text("theirs")
        (scene.there / "directory").mkdir()
        (scene.there / "odd").touch()
        scene.settle()
        forge(scene.there, "new_directory", os.fsencode(scene.outside / "made"))
        scene.settle()
        for name in names:
            forge(scene.there, "name", name)
        forge(scene.there / "directory", "cycle", b"again")
        forge(scene.there, "inode", b"odd uid -1")
        scene.settle()
    assert sorted(each.name for each in scene.here.rglob("*")) == ["directory", "odd"]
    assert not scene.export()
    assert sorted(each.name for each in scene.outside.rglob("*")) == ["copy", "directory", "odd", "victim"]
    assert victim.read_text() == "mine"


def test_no_symlink_is_followed_out_by_export_import_or_a_server(scene: Scene) -> None:
    (private := scene.outside / "private").mkdir()
    (private / "secret").write_text("secret")
    targets = {"absolute": str(private), "relative": os.path.relpath(private, scene.here), "file": f"{private}/secret"}
    for name, target in targets.items():
        (scene.there / name).symlink_to(target)
    scene.settle()
    assert not scene.export()
    assert {each.name: os.readlink(each) for each in (scene.outside / "copy").iterdir()} == targets
    client = DavClient.of(serve(scene.owner)).below(scene.here.name)
    for path in ("absolute/secret", "relative/secret", "file"):
        assert client.status("GET", path) == 404
        assert client.status("PUT", path, b"changed") >= 400
    (source := scene.outside / "source/absolute").mkdir(parents=True)
    (source / "secret").write_text("changed")
    scene.owner.ctl("import", source.parent, scene.here, "--overwrite", code=None)
    assert [(each.name, each.read_text()) for each in private.iterdir()] == [("secret", "secret")]


def test_a_name_or_a_hook_does_not_act_on_the_terminal(scene: Scene) -> None:
    name = "a\x1b]0;title\x07\x9b\rb"
    git(scene.there, "init", "-q", name)
    (hook := scene.there / name / ".git/hooks/pre-push").write_text("#!/bin/sh\nharm\r\x1b[2Kgood\n")
    hook.chmod(0o755)
    scene.settle()
    for command in (["status"], ["trust", scene.here], ["trust", scene.here, "--json"], ["find", "*title*"]):
        result = scene.owner.ctl(*command, code=None)
        assert (result.stdout + result.stderr).replace("\n", "").isprintable(), command
    assert r"harm\r\x1b[2Kgood" in scene.owner.ctl("trust", scene.here).stdout


def test_an_ordinary_folder_shares_hooks_among_ones_own_devices_unless_it_is_screened(pair) -> None:
    git_script(pair.there, "git init -q; git config alias.hi '!echo hi'")
    pair.settle()
    assert git(pair.here, "hi") == "hi\n"
    pair.ann.configure("screen", "always")
    try:
        assert try_git(pair.here, "hi").returncode
    finally:
        pair.ann.configure("screen")
