"""The server's process. The daemon sends one line to its stdin, and it ends when that closes."""

import json
import logging
import os
import socket
import sys
import threading

from oceanfs.api.webdav import WebdavLaunch
from oceanfs.encoding.shapes import build
from oceanfs.webdav.access import AccessRules
from oceanfs.webdav.application import WebdavApplication
from oceanfs.webdav.http_server import HttpServer, TlsAdapter


def main() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s webdav: %(message)s", level=logging.WARNING)
    logging.getLogger("wsgidav").setLevel(logging.CRITICAL)  # It logs what clients get wrong, in their own words.
    launch = build(WebdavLaunch, json.loads(sys.stdin.buffer.readline()))
    tls = TlsAdapter(launch.certificate, launch.key) if launch.certificate and launch.key else None
    application = WebdavApplication(launch.roots, AccessRules(has_tls=tls is not None))
    server = HttpServer(socket.socket(fileno=launch.listener), application, tls)
    server.prepare()
    threading.Thread(target=_end_with_stdin, daemon=True).start()
    print("ready", flush=True)
    server.serve()


def _end_with_stdin() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    try:
        main()
    except Exception:
        logging.exception("the server failed")
    os._exit(1)  # Its threads would keep it alive.
