"""A real S3 server on loopback, and a proxy in front of it that can throttle or fail."""

import http.client
import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from testkit.devices import wait_for
from tests.conftest import unavailable

KEYS = {"AWS_ACCESS_KEY_ID": "a-key-id-for-tests", "AWS_SECRET_ACCESS_KEY": "a-secret-for-tests"}
BUCKET = "ocean"


@contextmanager
def seaweed(directory):
    """Gives its S3 port. The bucket is made by the first object."""
    weed = shutil.which("weed", path=os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)]))
    if weed is None:
        unavailable("This needs SeaweedFS: put its `weed` on PATH, or install micromamba and run tools/test.")
    options = [f"-{server}.port{kind}" for server in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
    with ExitStack() as stack:
        ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in options]
    command = [
        weed, f"-logdir={directory}", "server", "-s3", f"-dir={directory}",
        "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-s3.port.iceberg=0",
        "-master.volumeSizeLimitMB=64", "-volume.max=64", "-volume.minFreeSpace=0",
        f"-s3.localSocket={directory}/s3", f"-filer.localSocket={directory}/filer",
        *(f"{option}={port}" for option, port in zip(options, ports, strict=True)),
    ]  # fmt: skip
    with (directory / "log").open("wb") as log:
        server = subprocess.Popen(command, env={**KEYS, "HOME": str(directory)}, cwd=directory, stdout=log, stderr=log)

    def is_up():
        assert server.poll() is None, (directory / "log").read_text()
        with suppress(OSError), socket.create_connection(("127.0.0.1", ports[0])):
            return True
        return False

    try:
        wait_for(is_up, "SeaweedFS")
        yield ports[0]
    finally:
        server.kill()
        server.wait()
        for port in ports:
            for leftover in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):  # it has no option for these
                leftover.unlink()


class Proxy(ThreadingHTTPServer):
    """`fault` is called for each request, and may say "throttle", "fail", "drop" or "cut"."""

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.upstream_port, self.requests, self.fault = port, [], lambda method: None
        self.environment = {**KEYS, "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}"}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class _Relay(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def relay(self):
        fault, size_bytes = self.server.fault(self.command), int(self.headers.get("Content-Length", 0))
        self.server.requests.append((self.command, self.path, self.headers.get("Range"), fault))
        self.close_connection = fault in ("drop", "cut")
        body = self.rfile.read(size_bytes // 2 if fault == "drop" else size_bytes)
        if fault == "drop":
            return
        status, headers, answer = (
            500 if fault == "fail" else 503,
            [],
            f"<Error><Code>SlowDown</Code>{self.headers['Authorization']}</Error>".encode(),
        )
        if fault not in ("throttle", "fail"):
            with closing(http.client.HTTPConnection("127.0.0.1", self.server.upstream_port)) as upstream:
                upstream.request(self.command, self.path, body, dict(self.headers))
                response = upstream.getresponse()
                status, headers, answer = response.status, response.getheaders(), response.read()
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "transfer-encoding", "connection"):
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer[: len(answer) // 2] if fault == "cut" else answer)

    do_GET = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *arguments):
        pass
