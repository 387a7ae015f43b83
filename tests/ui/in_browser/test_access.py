"""What another site can do through Chromium."""

import json
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def another_site(directory):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=directory)) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{site.server_port}/"
        finally:
            site.shutdown()


def test_another_port_of_this_host_can_do_nothing_even_with_the_token(duo, page, browser, tmp_path):
    version = duo.ann.sync()
    (duo.here / "file").write_text("stays")
    script = """
        const [url, token, body, done] = arguments, headers = {Authorization: `Bearer ${token}`};
        const attempts = ["cors", "no-cors"].map(mode => fetch(url, {method: "POST", mode, headers, body}));
        Promise.allSettled(attempts).then(all => done(all.map(each => each.value?.ok ?? false)));
    """
    terms = {"path": duo.here.name, "when": str(version), "token": None}
    terms["token"] = page.ask("restore", **terms)["token"]
    url, body = f"http://127.0.0.1:{page.port}/api/restore", json.dumps(terms)
    with another_site(tmp_path) as address:
        browser.driver.get(address)
        assert browser.driver.execute_async_script(script, url, page.token, body) == [False, False]
    assert (duo.here / "file").read_text() == "stays"
    browser.driver.get(page.url.replace("127.0.0.1", "rebound.test"))
    browser.find("body", "answers only as")
    assert browser.errors()
