"""Where a broker is, and how we and it prove who we are."""

import os
import re
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import msgspec

from protocols.errors import InputError
from protocols.text_files import read_text

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
MAX_PASSWORD_BYTES = 65535  # MQTT's own limit
MAX_NAME_LENGTH = 16_000  # of a client id or a user: MQTT's own limit, at four bytes a character
MAX_PEM_BYTES = 1_000_000  # Debian's whole bundle of authorities is a fifth of this
PASSWORD_CREDENTIAL = "mqtt-password"  # the name under which systemd may hand over the password


class Address(NamedTuple):
    host: str
    port: int
    tls: bool


def without_password(text: str) -> str:
    """`text` with whatever stands before the @ of a URL hidden."""
    return re.sub(r"^(\s*\w+://)?.*@", r"\1***@", text, flags=re.DOTALL)


class BrokerSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    url: str
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None  # None trusts the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None  # None if `cert_file` holds the key too
    client_id: str | None = None  # None takes a random one

    def problems(self) -> list[str]:
        problems = [
            f"{key}: give 1 to {MAX_NAME_LENGTH} characters, and no control character"
            for key, name in (("client_id", self.client_id), ("username", self.username or None))
            if name is not None and not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable())
        ]
        for step in (self.address, self.password, self.tls_context):
            try:
                step()
            except InputError as error:
                problems.append(str(error))
        return problems

    def address(self) -> Address:
        where = f"url = {without_password(self.url)!r}"
        if "@" in self.url:
            raise InputError(f"{where}: a URL shows in logs; give username and password_file instead")
        try:
            parts = urlsplit(self.url.strip())
            port = DEFAULT_PORTS.get(parts.scheme) if parts.port is None else parts.port
            (parts.hostname or "").encode("idna")
        except ValueError as error:
            raise InputError(f"{where}: write a host's name or address, and a port up to 65535") from error
        if parts.scheme not in DEFAULT_PORTS or not parts.hostname or not port or " " in parts.hostname:
            raise InputError(f"{where}: write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
        if parts.path.strip("/") or parts.query or parts.fragment:
            raise InputError(f"{where}: leave out what follows the port")
        return Address(parts.hostname, port, parts.scheme == "mqtts")

    def password(self) -> str | None:
        """Read at each connection, so that a new password needs no restart."""
        path = self.password_file
        if path and self.username is None:
            raise InputError(f"password_file = {str(path)!r}: give a username too")
        if not path and self.username is not None and (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
            credential = Path(folder, PASSWORD_CREDENTIAL)
            path = credential if credential.exists() else None
        if not path:
            return None
        password = _read("password_file", path, MAX_PASSWORD_BYTES).strip("\n")
        if not password or "\n" in password:
            raise InputError(f"password_file = {str(path)!r}: put the password in it, alone on one line")
        return password

    def tls_context(self) -> ssl.SSLContext | None:
        """Always verifies the broker's certificate and its name."""
        if not self.url.strip().lower().startswith("mqtts:"):
            for key in ("ca_file", "cert_file", "key_file"):
                if path := getattr(self, key):
                    raise InputError(f"{key} = {str(path)!r}: only a url that starts with mqtts:// uses it")
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self.ca_file:
            pem = _read("ca_file", self.ca_file, MAX_PEM_BYTES).encode("ascii", "ignore").decode()
            try:
                context.load_verify_locations(cadata=pem)
            except (ssl.SSLError, ValueError) as error:
                raise InputError(f"ca_file = {str(self.ca_file)!r}: it holds no PEM certificate") from error
        else:
            context.load_default_certs()
        if self.cert_file:
            self._load_identity(context, self.cert_file)
        elif self.key_file:
            raise InputError(f"key_file = {str(self.key_file)!r}: give its cert_file too")
        return context

    def _load_identity(self, context: ssl.SSLContext, cert_file: Path) -> None:
        _read("cert_file", cert_file, MAX_PEM_BYTES)
        if self.key_file:
            _read("key_file", self.key_file, MAX_PEM_BYTES)
        try:
            context.load_cert_chain(cert_file, self.key_file, password="")  # never prompt
        except OSError as error:
            raise InputError(
                f"cert_file = {str(cert_file)!r}: it and the key in {self.key_file or 'it'} must be a "
                "matching pair, in PEM, without a passphrase"
            ) from error


def _read(key: str, path: Path, max_bytes: int) -> str:
    try:
        # A stated encoding: a guessed one would be logged, with a sample of the text.
        return read_text(path, encoding="utf-8", max_bytes=max_bytes)
    except InputError as error:
        raise InputError(f"{key}: {error}") from error
