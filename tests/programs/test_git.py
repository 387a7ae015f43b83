"""Real git, used on two devices."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from oceanfs.errors import OceanError
from testkit.git import git, git_script, try_git
from tests.programs.repositories import Shared

both_orders = pytest.mark.parametrize("order", [1, -1], ids=["ann", "bob"])


@pytest.fixture
def shared(pair):
    return Shared(pair)


def commit(name, file="one", line=1):
    """An edit, a new file and their commit, in three updates."""
    return f"""
        sed -i '{line}s/[a-z/ 0-9]*/{name}/' {file}; echo {name} > new-{name}
        git add -A
        git commit -qm {name}
    """


def commit_alone(clone):
    clone.run("echo x > x; git add x; git commit -qm x")
    assert clone.git("show", "--name-status", "--format=").split() == ["A", "x"]


@both_orders
def test_a_status_on_one_side_does_not_make_the_next_commit_revert_the_others(shared, order):
    shared.part(*("touch one; git status", commit("work"))[::order])
    shared.check([])
    assert (shared.ann.subjects(), shared.conflicts()) == ({"base", "work"}, [])
    commit_alone(shared.ann)


def test_commits_on_two_branches_leave_one_checked_out_and_name_the_other(shared):
    shared.part("git switch -qc a\n" + commit("ann"), "git switch -qc b\n" + commit("bob", line=9))
    shared.check([])
    assert (shared.bob.subjects(), shared.bob.subjects("b")) == ({"base", "ann"}, {"base", "bob"})
    shared.settle_conflict()
    assert shared.ann.git("branch", "--show-current") == "b\n"
    commit_alone(shared.ann)


@pytest.mark.parametrize(
    "collecting", [("", ""), ("git gc -q", "git gc -q --prune=now"), ("git gc -q --prune=now", "")], ids=str
)
def test_commits_on_one_branch_are_one_conflict_that_git_merge_settles(shared, collecting):
    bobs = commit("bob", line=9) + "git mv dir moved\n git rm -q two\n git commit -qm moved\n"
    shared.part(
        commit("ann") + "echo > dir/four; git add .; git commit -qm four\n" + collecting[0], bobs + collecting[1]
    )
    shared.check([])
    assert len(shared.bob.git("branch").splitlines()) == 2
    shared.bob.git("config", "merge.directoryRenames", "true")
    shared.settle_conflict()
    shared.check([])
    assert shared.ann.subjects() > {"base", "ann", "four", "bob", "moved"}
    assert (shared.ann.path / "one").read_text().split("\n")[::8] == ["ann", "bob"]


def test_commits_that_change_one_line_or_one_binary_file_leave_no_copies(shared):
    shared.ann.run(r"printf 'base\0' > picture; git add .; git commit -qm picture")
    shared.part(*(rf"printf '{name}\0' > picture" + commit(name) for name in ("ann", "bob")))
    shared.check([])
    (conflict,) = shared.conflicts()
    assert "CONFLICT (content)" in git_script(shared.bob.path, conflict.command, code=1).stdout


def test_what_nobody_committed_stays_in_the_working_tree(shared):
    shared.part(
        commit("ann") + "sed -i '3s/.*/ann-loose/' one",
        commit("bob", line=9) + "sed -i '6s/.*/bob-loose/' one; echo > untracked\n echo > staged; git add staged",
    )
    shared.check([" M one", "?? untracked", "A  staged"])
    added = [line for line in shared.ann.git("diff").splitlines() if line.startswith("+") and line[1] != "+"]
    assert added == ["+ann-loose", "+bob-loose"]


@both_orders
@pytest.mark.parametrize("then", ["", "sed -i '9s/.*/loose/' one"], ids=["clean", "edited"])
@pytest.mark.parametrize(
    "dropping",
    [
        "git -c alias.both='!git reset -q --hard; git clean -qfd' both",
        "git reset -q --hard\n git clean -qfd",
        "rm new\n rm fresh/new\n rmdir fresh\n git reset -q --hard",
    ],
    ids=["whole", "cut", "rm"],
)
def test_a_change_that_one_side_commits_is_not_undone_by_the_other_having_dropped_it(shared, order, then, dropping):
    shared.ann.run("sed -i '1s/.*/shared/' one; echo > new; mkdir fresh; echo > fresh/new")
    shared.part(*(f"{dropping}\n{then}", "git add .; git commit -qm shared")[::order])
    shared.check([" M one"] if then else [])
    assert (shared.bob.path / "one").read_text().startswith("shared\n")
    assert shared.conflicts() == []


def test_a_file_that_both_sides_track_or_neither_does_can_be_deleted_while_the_other_commits(shared):
    shared.ann.run("echo > scratch")
    shared.part("echo > new; git add new; git commit -qm new", "rm two\n rm scratch")
    shared.check([" D two"])


@pytest.mark.parametrize("adding", ["git worktree add -q inner", "git submodule -q add ../library inner"])
def test_a_file_committed_in_a_linked_working_tree_or_a_submodule_is_not_undone_either(shared, pair, adding):
    Shared(pair, "library")
    shared.ann.run(f"{adding}; echo > inner/new")
    shared.part("cd inner; git add .; git commit -qm new", "rm inner/new")
    assert shared.ann.git("-C", "inner", "status", "--porcelain") == ""


def test_a_merged_index_is_no_newer_than_the_one_that_both_began_from(shared):
    """Git then checks the content of every file that either side can have changed since."""
    index = shared.ann.path / ".git/index"
    shared.pair.settle()
    start_ns = index.stat().st_mtime_ns
    shared.part("touch two; git status", commit("bob"))
    assert index.stat().st_mtime_ns <= start_ns


def test_what_each_side_staged_is_in_the_next_commit(shared):
    shared.part("echo a > a; git add a", "echo b > b; git add b; git rm -q two")
    shared.check(["A  a", "A  b", "D  two"])
    assert shared.conflicts() == []


STAGED_ALONE = "sed -i '5s/.*/staged/' one\n git add one\n git show HEAD:one > one"


@both_orders
def test_a_change_that_only_the_index_had_is_kept_if_the_other_side_commits_that_file(shared, order):
    shared.part(*(STAGED_ALONE, commit("work"))[::order])
    (conflict,) = shared.conflicts()
    copy = conflict.copy.rpartition("/")[2]
    shared.check([f"?? {copy}"])
    assert (conflict.path, conflict.device) == (f"{shared.prefix}/one", "git-index")
    assert (shared.ann.path / copy).read_text().splitlines()[3:6] == ["one 4", "staged", "one 6"]


@both_orders
@pytest.mark.parametrize(
    ("script", "status"),
    [
        (f"{STAGED_ALONE}\n git reset -q", []),
        ("sed -i '5s/.*/staged/' one\n git add one\n echo more >> one", [" M one"]),
    ],
    ids=["taken-back", "in-its-file"],
)
def test_a_staged_change_that_is_not_lost_makes_no_copy(shared, order, script, status):
    shared.part(*(script, commit("work"))[::order])
    shared.check(status)
    assert shared.conflicts() == []


def test_both_sides_stashes_are_listed_and_one_that_was_dropped_is_not(shared):
    shared.part(*(f"echo {name} >> {file}\n git stash push -qm {name}" for name, file in [("a", "one"), ("b", "two")]))
    shared.check([])
    assert shared.bob.git("stash", "list", "--format=%s").splitlines() == ["On main: b", "On main: a"]
    shared.part("git stash drop -q 'stash@{1}'", "echo c >> one; git stash push -qm c")
    assert shared.ann.git("stash", "list", "--format=%s").splitlines() == ["On main: c", "On main: b"]
    shared.ann.run("git stash pop -q; git stash pop -q")
    assert (shared.ann.status(), shared.conflicts()) == ([" M one", " M two"], [])


def with_clashing_branch(shared):
    shared.ann.run("git switch -qc topic" + commit("topic") + "git switch -q main" + commit("main"))


@pytest.mark.parametrize("command", ["merge", "rebase", "cherry-pick"])
def test_a_command_in_progress_that_commits_first_can_be_finished(shared, command):
    with_clashing_branch(shared)
    shared.part(f"! git {command} topic", commit("bob", "two"))
    shared.bob.git("fsck", "--full", "--strict")
    assert {line[3:] for line in shared.bob.status()} <= {"one", "new-topic", "new-main"}
    shared.bob.run(f"echo both > one; git add one; git {command} --continue")
    shared.pair.settle()
    shared.check([])
    assert shared.ann.subjects() >= {"topic", "main"}
    assert "bob" in shared.ann.subjects("--branches=main.conflict-bob-*")


@pytest.mark.parametrize("command", ["merge", "rebase --autostash"])
def test_a_command_in_progress_that_gives_way_leaves_only_what_a_person_wrote(shared, command):
    with_clashing_branch(shared)
    shared.part(commit("ann", "two"), f"echo loose >> dir/three\n ! git {command} topic")
    if command == "merge":
        shared.check([" M dir/three"])
    else:
        shared.check([])
        assert "+loose" in shared.bob.git("stash", "show", "-p")
    (conflict,) = shared.conflicts()
    assert f"{command.split()[0]} in progress" in conflict.summary
    assert "CONFLICT (content)" in git_script(shared.bob.path, conflict.command, code=1).stdout


def test_a_rebase_and_commits_on_no_branch_are_kept(shared):
    shared.ann.run("git switch -qc topic" + commit("topic", "two") + "git switch -q main" + commit("main"))
    shared.part(commit("ann", line=5), "git rebase -q topic\n git switch -q --detach" + commit("loose", line=9))
    shared.check([])
    shared.settle_conflict()
    assert shared.ann.subjects() >= {"topic", "main", "ann", "loose"}


@both_orders
def test_objects_that_one_side_pruned_and_the_other_uses_again_are_kept(shared, order):
    shared.ann.run("git switch -qc old" + commit("old") + "git switch -q main; git gc -q")
    pruning = "git branch -qD old; git reflog expire --expire=now --all; git gc -q --prune=now"
    shared.part(*(pruning, "git merge -q --no-ff -m joined old")[::order])
    shared.check([])
    assert (shared.ann.subjects(), shared.conflicts()) == ({"base", "old", "joined"}, [])


def test_a_side_that_is_only_further_along_is_no_conflict(shared):
    shared.ann.run("git switch -qc upstream" + commit("first") + commit("second", line=9) + "git switch -q main")
    shared.part("git merge -q upstream~\n sed -i '5s/.*/loose/' one", "git merge -q upstream")
    shared.check([" M one"])
    assert (shared.ann.subjects(), shared.conflicts()) == ({"base", "first", "second"}, [])
    assert (shared.ann.path / "one").read_text().split("\n")[::4] == ["first", "loose", "second"]


def test_settings_and_tags_unite_and_branches_that_exclude_each_other_are_both_kept(shared):
    shared.part(
        "git remote add a /a; git tag a; git branch topic",
        "git remote add b /b; git tag b; git switch -qc topic/one" + commit("bob") + "git switch -q main",
    )
    shared.check([])
    assert shared.ann.git("remote").split() == shared.ann.git("tag").split() == ["a", "b"]
    assert shared.ann.subjects("--branches") == {"base", "bob"}
    shared.settle_conflict()


@pytest.mark.parametrize(("last", "copies"), [("ann", 0), ("other", 1)])
def test_a_setting_is_a_conflict_only_if_the_last_values_differ(shared, last, copies):
    shared.part(
        "git config a.who ann; git config a.first 1",
        f"git config a.who bob; git config b.second 2\n git config b.third 3\n git config a.who {last}",
    )
    found = [shared.pair.there.parent / each.copy for each in shared.conflicts()]
    assert len(found) == copies
    settings = shared.bob.git("config", "--list", "--file", *found or [".git/config"]).split()
    assert {f"a.who={last}", "b.second=2", "b.third=3"} < set(settings)
    assert shared.bob.git("config", "a.first") == "1\n"


def test_a_linked_working_tree_is_a_checkout_of_its_own(shared):
    shared.ann.run("git worktree add -q ../linked; echo 'gitdir: ../repo/.git/worktrees/linked' > ../linked/.git")
    in_linked = "".join(f"cd ../linked; {line}\n" for line in commit("NAME", "two", "LINE").strip().splitlines())
    shared.part(
        in_linked.replace("NAME", "ann").replace("LINE", "1"),
        in_linked.replace("NAME", "bob").replace("LINE", "9") + commit("main"),
    )
    shared.check([])
    assert shared.bob.git("-C", "../linked", "status", "--porcelain") == ""
    assert shared.ann.subjects() == {"base", "main"}
    shared.settle_conflict()
    assert shared.ann.subjects("linked") > {"ann", "bob"}


def test_a_submodule_is_a_repository_of_its_own(shared, pair):
    Shared(pair, "library")
    shared.ann.run("git submodule -q add ../library sub; git commit -qm sub")
    shared.part(
        *(f"cd sub; echo {name} > {name}\n cd sub; git add .; git commit -qm {name}" for name in ("ann", "bob"))
    )
    shared.check([" M sub"])
    assert shared.bob.git("-C", "sub", "status", "--porcelain") == ""
    (conflict,) = shared.conflicts()
    assert conflict.path == f"{shared.prefix}/sub"
    git_script(shared.bob.path / "sub", conflict.command)
    assert {"ann", "bob"} < {each.name for each in (shared.bob.path / "sub").iterdir()}


@both_orders
def test_a_repository_that_one_side_deletes_and_the_other_commits_in_stays_whole(shared, order):
    with shared.apart():
        deleting, working = (shared.ann, shared.bob)[::order]
        shutil.rmtree(deleting.path)
        working.run(commit("work"))
    shared.check([])
    assert shared.ann.subjects() == {"base", "work"}
    assert [each.path for each in shared.conflicts()] == [f"{shared.prefix}/.git"]


def delete(clone, first, cuts):
    """Deletes the paths `first` and then all the rest, one name at a time. It publishes at each count in `cuts`."""

    def below(path):
        return [*(inner for each in sorted(path.iterdir()) for inner in below(each)), path] if path.is_dir() else [path]

    paths = list(dict.fromkeys(each for name in (*first, "") for each in below(clone.path / name)))
    for count, path in enumerate(paths, 1):
        path.rmdir() if path.is_dir() else path.unlink()
        if count in cuts:
            clone.device.client.last_update()


DELETION_ORDERS = {
    "git-first": [".git"],
    "index-first": ["two", ".git/index", ".git/config", ".git/logs"],
}
EVERY_NAME = range(1000)


def check_whole(shared):
    shared.check([])
    assert shared.ann.subjects() == {"base", "work"}
    assert shared.ann.git("config", "core.bare") == "false\n"
    assert [each.path for each in shared.conflicts()] == [f"{shared.prefix}/.git"]


@both_orders
@pytest.mark.parametrize("first", DELETION_ORDERS.values(), ids=DELETION_ORDERS)
def test_a_repository_stays_whole_if_each_name_is_deleted_in_an_update_of_its_own(shared, order, first):
    with shared.apart():
        deleting, working = (shared.ann, shared.bob)[::order]
        delete(deleting, first, EVERY_NAME)
        working.run(commit("work"))
    check_whole(shared)


def test_branches_tags_and_hooks_that_a_long_deletion_takes_first_stay_with_the_repository(shared):
    shared.ann.run("git branch topic; git tag first; mkdir .git/hooks; echo true > .git/hooks/pre-push")
    with shared.apart():
        shared.ann.run(commit("work"))
        delete(shared.bob, [".git/hooks", ".git/refs/tags", ".git/refs/heads/topic"], range(6))
    check_whole(shared)
    assert shared.bob.git("for-each-ref", "--format=%(refname:short)").split() == ["main", "topic", "first"]
    assert (shared.bob.path / ".git/hooks/pre-push").read_text() == "true\n"

    (shared.ann.path / ".git/hooks/pre-push").unlink()  # This process lives on, and `sync` does not wait for it.
    shared.pair.settle()
    assert not (shared.bob.path / ".git/hooks/pre-push").exists()


@both_orders
@pytest.mark.parametrize("cuts", [(), EVERY_NAME], ids=["whole", "cut"])
def test_a_repository_that_one_side_deletes_and_the_other_only_looks_at_goes(shared, order, cuts):
    with shared.apart():
        deleting, looking = (shared.ann, shared.bob)[::order]
        delete(deleting, DELETION_ORDERS["index-first"], cuts)
        looking.run("touch one; git status")
    assert (shared.ann.path.exists(), shared.conflicts()) == (False, [])


@pytest.mark.parametrize(
    ("script", "old", "new"),
    [
        ("mv .git .git.old; git init -q --template=", "repo/.git.old", "repo/.git"),
        ("mv ../repo ../old; cp -a ../old ../repo; cd ../repo", "old/.git", "repo/.git"),
    ],
    ids=["git-directory", "working-tree"],
)
def test_a_repository_that_is_moved_aside_for_a_new_one_is_not_mixed_with_it(shared, pair, script, old, new):
    in_one_update = f"git -c alias.both='!{script}; echo > fresh; git add .; git commit -qm fresh' both"
    shared.part(commit("ann"), in_one_update)
    for directory, newest in ((old, "ann"), (new, "fresh")):
        git(pair.here, f"--git-dir={directory}", "fsck", "--full", "--strict")
        assert git(pair.here, f"--git-dir={directory}", "log", "-1", "--format=%s") == f"{newest}\n"


@both_orders
def test_files_that_git_was_told_to_disregard_stay_so(shared, order):
    hiding = "git sparse-checkout set other; git update-index --assume-unchanged two; echo private > two"
    shared.part(*(hiding, commit("work"))[::order])
    shared.check([])
    assert shared.bob.git("sparse-checkout", "list") == "other\n"


def test_the_command_settles_two_new_repositories_a_taken_tag_and_an_edit_in_progress(shared):
    starting = "rm -r .git; git init -qb main --template=; git add .; git commit -qm NAME; git tag first"
    shared.part(starting.replace("NAME", "ann"), starting.replace("NAME", "bob"))
    shared.settle_conflict()
    assert len(shared.ann.git("tag").split()) == 2
    shared.ann.run(commit("last"))
    shared.part(commit("ann", "two"), "GIT_SEQUENCE_EDITOR='sed -i 1s/pick/edit/' git rebase -qi HEAD~")
    shared.settle_conflict()


def test_a_repository_that_is_made_over_several_updates_joins_the_one_in_its_place(shared):
    starting = "git init -qb main --template=; git add .; git commit -qm NAME"
    slowly = "mkdir .git\n mkdir .git/refs; echo '[core]' > .git/config\n mkdir .git/objects\n"
    shared.ann.run("rm -r .git")
    shared.part(starting.replace("NAME", "ann"), slowly + starting.replace("NAME", "bob"))
    shared.check([])
    shared.settle_conflict()


@pytest.mark.parametrize("cut", [";", "\n"], ids=["whole", "cut"])
def test_two_clones_in_one_place_become_one(shared, pair, cut):
    """Each clone's first URL begins with its own device's mountpoint."""
    with shared.apart():
        for clone, name, line in ((shared.ann, "ann", 1), (shared.bob, "bob", 9)):
            clone.run(f"git clone -q . ../clone{cut} git -C ../clone remote set-url origin ../repo")
            clone.path = clone.path.with_name("clone")
            clone.run(commit(name, line=line))
    shared.prefix = f"{pair.here.name}/clone"
    shared.check([])
    shared.settle_conflict()
    assert shared.ann.subjects() > {"ann", "bob"}


@pytest.mark.parametrize(
    ("options", "setup"),
    [
        ("--object-format=sha256", ""),
        ("", f"git config index.version 4; echo > {'long' * 50}; git add .; git commit -qm long; rm .git/index"),
        ("", "git config core.autocrlf true; git rm -qr .; git reset -q --hard"),
    ],
    ids=["sha256", "index-4", "crlf"],
)
def test_other_forms_of_repository_merge_alike(pair, options, setup):
    shared = Shared(pair, options=options)
    shared.ann.run(f"{setup}\n git reset -q")
    two = (shared.ann.path / "two").read_bytes()
    shared.part(commit("ann"), commit("bob", "two") + "echo > staged; git add staged")
    shared.check(["A  staged"])
    assert (shared.bob.path / "two").read_bytes() == two


def test_a_repository_that_cannot_be_read_is_kept_twice_and_whole(shared):
    shared.ann.run("git config core.splitIndex true; git update-index --split-index")
    shared.part(commit("ann"), commit("bob", line=9) + commit("later", "two"))
    (conflict,) = shared.conflicts()
    assert conflict.path == f"{shared.prefix}/.git"
    copy = f"--git-dir={conflict.copy.rpartition('/')[2]}"
    for options, subjects in (((), "ann base"), ((copy,), "later bob base")):
        shared.bob.git(*options, "fsck", "--full", "--strict")
        assert shared.bob.git(*options, "log", "--format=%s").split() == subjects.split()
    shared.pair.bob.client.resolve(conflict.path, keep_copy=True)
    assert (shared.bob.subjects(), shared.conflicts()) == ({"later", "bob", "base"}, [])


def test_resolving_a_repository_keeps_its_branches(shared):
    shared.part(commit("ann"), commit("bob"))
    with pytest.raises(OceanError, match="is a git repository; keep the original, or run there: git merge main"):
        shared.pair.bob.client.resolve(shared.prefix, keep_copy=True)
    assert "git merge main.conflict-bob-" in shared.pair.bob.ctl("conflicts").stdout
    done = shared.pair.bob.json("resolve", shared.prefix, "--keep", "original")
    assert (shared.conflicts(), shared.bob.subjects("--branches")) == ([], {"base", "ann", "bob"})
    shared.pair.bob.ctl("undo", done["id"])
    (again,) = shared.pair.bob.json("conflicts", shared.prefix)
    assert (again["choices"], again["conflict"]["command"][:14]) == (["original"], "git merge main")
    shared.pair.bob.client.resolve(shared.prefix, keep_copy=False)


def test_a_status_that_runs_all_the_time_disturbs_no_commit_on_another_device(shared):
    shared.pair.settle()
    done = Event()

    def look():
        results = [try_git(shared.ann.path, "status", "--porcelain")]
        while not done.is_set():
            results.append(try_git(shared.ann.path, "status", "--porcelain"))
        return results

    with ThreadPoolExecutor() as pool:
        looking = pool.submit(look)
        try:
            for number in range(25):
                git_script(shared.bob.path, f"echo {number} >> one; echo > {number}; git add .; git commit -m {number}")
        finally:
            done.set()
    assert {(each.returncode, each.stderr) for each in looking.result()} == {(0, "")}
    shared.pair.settle()
    shared.check([])
    assert shared.ann.git("log", "--format=", "--name-only", "-25").split()[::2] == [str(n) for n in range(25)][::-1]
    assert shared.conflicts() == []
