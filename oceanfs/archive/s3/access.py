"""All that it takes to reach a bucket. It is read once from a user's variables, and then kept with the target."""

import ipaddress
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from oceanfs.encoding.shapes import ADDED
from oceanfs.errors import OceanError

MAX_CERTIFICATES_BYTES = 768 << 10
"""Three times Mozilla's list, and little enough for one control request."""

_SERVER = r"([\w.-]+|\[[0-9a-fA-F:]+\])(?::([0-9]{1,5}))?"
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\r\n \t]+-----END CERTIFICATE-----")


@dataclass(frozen=True, slots=True)
class Route:
    """How a server is reached, and whom to trust for its certificate besides the system's authorities."""

    proxy: str = field(default="", repr=False)
    certificates: str = field(default="", repr=False)


@dataclass(frozen=True, slots=True)
class BucketAccess:
    """The endpoint and the credentials of an S3 service."""

    endpoint: str
    region: str
    key_id: str = field(repr=False)
    secret: str = field(repr=False)
    token: str = field(repr=False)
    route: Route | None = field(default=None, metadata=ADDED)
    """This is None in what 0.1.0 saved."""

    @classmethod
    def given_in(cls, environment: Mapping[str, str]) -> Self | None:
        def first(*names: str) -> str:
            return _first(environment, *(f"AWS_{name}" for name in names))[1]

        region = first("REGION", "DEFAULT_REGION") or "us-east-1"
        endpoint = first("ENDPOINT_URL_S3", "ENDPOINT_URL", "ENDPOINT") or f"https://s3.{region}.amazonaws.com"
        keys = first("ACCESS_KEY_ID"), first("SECRET_ACCESS_KEY"), first("SESSION_TOKEN")
        if not (keys[0] and keys[1]):
            return None
        if not _is_address(rf"https?://{_SERVER}(/[\w/.-]*)?", endpoint):
            raise OceanError("AWS_ENDPOINT_URL is not an address; write it as https://HOST or http://HOST:PORT.")
        if not re.fullmatch(r"[!-~]+", "".join((region, *keys))):
            raise OceanError("An AWS_ variable has a space or a character that is not ASCII; correct it.")
        return cls(endpoint.rstrip("/"), region, *keys).routed_by(environment)

    def routed_by(self, environment: Mapping[str, str]) -> Self:
        """Takes the proxy, and a copy of the certificates, that the usual variables name."""
        routed = replace(self, route=Route(proxy := _proxy_for(self.endpoint, environment)))
        return replace(self, route=Route(proxy, _certificates(environment))) if routed.uses_tls else routed

    @property
    def hosts(self) -> list[str]:
        return [urlsplit(url).hostname or "" for url in self._urls]

    @property
    def uses_tls(self) -> bool:
        return any(url.startswith("https:") for url in self._urls)

    @property
    def _urls(self) -> list[str]:
        return [self.endpoint, self.route.proxy] if self.route and self.route.proxy else [self.endpoint]


def _first(environment: Mapping[str, str], *names: str) -> tuple[str, str]:
    """Returns the first of these variables that is set, and its value."""
    return next(((name, value) for name in names if (value := environment.get(name, "").strip())), ("", ""))


def _is_address(pattern: str, text: str) -> bool:
    with suppress(ValueError):
        found = re.fullmatch(pattern, text, re.ASCII)
        return found is not None and int(found[2] or 0) <= 65535 and bool(urlsplit(text).hostname)
    return False


def _proxy_for(endpoint: str, environment: Mapping[str, str]) -> str:
    server = urlsplit(endpoint)
    names = (f"{server.scheme}_proxy", "all_proxy")
    name, proxy = _first(environment, *(spelling for each in names for spelling in (each, each.upper())))
    exceptions = _first(environment, "no_proxy", "NO_PROXY")[1].lower().replace(",", " ").split()
    if not proxy or any(_covers(each, server.hostname or "", server.netloc.lower()) for each in exceptions):
        return ""
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    if not _is_address(rf"https?://(?:[^\s@/?#\\]*@)?{_SERVER}/?", proxy):
        raise OceanError(f"{name} is not an HTTP proxy; write it as http://[USER:PASSWORD@]HOST:PORT, or unset it.")
    return proxy


def _covers(exception: str, host: str, host_and_port: str) -> bool:
    """Whether one entry of `no_proxy`, which is `*`, a network or a domain, stands for a server."""
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(exception.strip("[]"), strict=False)
    domain = exception.lstrip("*.")
    return exception == "*" or domain in (host, host_and_port) or host.endswith(f".{domain}")


def _certificates(environment: Mapping[str, str]) -> str:
    """Only certificates are copied, so a private key in the same file is not."""
    found: list[str] = []
    for name in ("AWS_CA_BUNDLE", "SSL_CERT_FILE"):
        if path := environment.get(name):
            try:
                found += (in_file := _certificates_in(Path(path)))
            except OSError as error:
                raise OceanError(f"{name} names {path!r}, which cannot be read ({error.strerror}).") from None
            if not in_file:
                raise OceanError(f"{name} names {path!r}, which has no certificate in PEM form.")
    for directory in filter(None, environment.get("SSL_CERT_DIR", "").split(os.pathsep)):
        for file in sorted(Path(directory).glob("*")):
            with suppress(OSError):
                found += _certificates_in(file) if file.is_file() else []
    if len(text := "\n".join(dict.fromkeys(found))) > MAX_CERTIFICATES_BYTES:
        raise OceanError("The CA certificates come to over 768 KiB; name only the server's own CA, in AWS_CA_BUNDLE.")
    return text


def _certificates_in(path: Path) -> list[str]:
    with path.open(encoding="ascii", errors="replace") as file:
        return _CERTIFICATE.findall(file.read(4 * MAX_CERTIFICATES_BYTES))
