"""The page's server, as its script sees it."""

import http.client
import json
from contextlib import closing
from dataclasses import dataclass
from urllib.parse import urlsplit

from oceanfs.statedir.directory import StateDirectory
from oceanfs.ui.launch import ensure_served


@dataclass(frozen=True)
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes


class Page:
    def __init__(self, url):
        self.url, self.port, self.token = url, urlsplit(url).port, url.partition("token=")[2]

    @classmethod
    def of(cls, device):
        return cls(ensure_served(StateDirectory(device.state), 0).url)

    def request(self, path, body=None, **headers):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            named = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request("GET" if body is None else "POST", path, body, named)
            reply = connection.getresponse()
            return Reply(reply.status, reply.headers, reply.read())

    def post(self, question, body, **headers):
        return self.request(f"/api/{question}", body, Authorization=f"Bearer {self.token}", **headers)

    def ask(self, question, **terms):
        reply = self.post(question, json.dumps(terms))
        assert reply.status == 200, reply.body
        return json.loads(reply.body)

    def refusal(self, question, **terms):
        reply = self.post(question, json.dumps(terms))
        assert reply.status == 400, reply.body
        return json.loads(reply.body)["error"]

    def look(self, path, when=None):
        return self.ask("look", path=path, when=when and str(when))
