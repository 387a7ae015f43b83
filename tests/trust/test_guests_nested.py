"""A guest of a shared directory harms nothing in the folder around it, during the share or after."""

import os
import stat

from oceanfs.api.nesting import Share
from testkit.devices import Fleet, wait_for
from testkit.git import git, git_script
from testkit.webdav import DavClient, serve
from tests.nesting.nested import nested
from tests.trust import forger
from tests.trust.forger import forge
from tests.trust.liar import able_to_lie


def test_a_guest_runs_nothing_and_reaches_nothing_from_share_to_unshare(fleet: Fleet) -> None:
    ann, mark = fleet.founder("ann").mount(allow_other=True), fleet.directory / "ran"
    (ann.root / "private").mkdir()
    (ann.root / "private/diary").write_text("secret")
    own = """git init -q project; cd project; git config alias.mine '!echo alias'; git commit -q --allow-empty -m one
        printf '#!/bin/sh\\necho hook\\n' > .git/hooks/post-commit; chmod +x .git/hooks/post-commit
        git init -q husky; git -C husky config core.hooksPath h"""
    use = "git status -s >/dev/null; git commit -q --allow-empty -m x 2>/dev/null; git mine"
    use += "; git hook run post-commit 2>&1; git -C husky commit -q --allow-empty -m x"
    git_script(ann.root, own)
    top = ann.root / "project"
    with able_to_lie(fleet.device("gus").join(ann.client.call(Share("project"))), forger.__name__) as gus:
        gus.configure("screen", "never")
        gus.mount().sync()
        planting = f"""printf '#!/bin/sh\\n: > {mark}\\n' > run; chmod +x run; mkdir husky/h; cp run husky/h/pre-commit
            cp run .git/hooks/pre-commit; cp run .git/hooks/commit-msg; git config core.fsmonitor ./run
            ln -s {mark} .git/ORIG_HEAD; ln -s ../private out; chmod 4755 run"""
        git_script(gus.root, planting)
        forge(gus.root / ".git/hooks", "no_link", b"commit-msg")
        gus.sync()
        nested(ann).sync()
        assert git_script(top, use).stdout.split() == ["alias", "hook"]
        assert not mark.exists()
        assert "pre-commit" in nested(ann).warnings()["held"]
        assert [each["path"] for each in ann.json("trust")] == [
            f"project/{each}"
            for each in (".git/ORIG_HEAD", ".git/config", ".git/hooks/pre-commit", "husky/.git/config")
        ]
        for path in ("out/diary", "out/"):
            assert "is a symlink out of its folder" in ann.refusal("link", f"{top}/{path}")
        client = DavClient.of(serve(ann))
        assert client.status("GET", "project/out/diary") == 404

        forge(gus.root, "symlink_root", b"private")
        wait_for(lambda: nested(ann).sync() >= gus.sync(), "the forgery to arrive")
        assert sorted(os.listdir(ann.root)) == ["private", "project"] and not top.is_symlink()
        assert client.status("GET", "project/diary") == 404
        assert "held in .git/hooks/pre-commit is now disabled" in ann.ctl("unshare", top).stderr
    assert git_script(top, use).stdout.split() == ["alias", "hook"]
    assert not mark.exists() and not top.is_symlink()
    assert stat.S_IMODE((top / "run").stat().st_mode) == 0o755
    assert (top / ".git/ORIG_HEAD~held").read_text() == str(mark)
    assert "#fsmonitor = ./run" in (top / ".git/config").read_text()
    assert git(top, "rev-list", "--count", "HEAD") == "3\n"
    assert ann.client.fsck().clean
