"""The broker of examples/mosquitto, with its TLS, passwords and ACL. Import the fixture `control_room`."""

import subprocess
from pathlib import Path

import pytest

from tests.support.broker import Listener, Mosquitto

EXAMPLES = Path(__file__).parents[2] / "examples"


def options(name, folder, port=0):
    text = (EXAMPLES / "mosquitto" / name).read_text()
    text = text.replace("/etc/mosquitto/acl", str(EXAMPLES / "mosquitto" / "acl"))
    text = text.replace("/etc/mosquitto/certs", str(folder)).replace("/etc/mosquitto", str(folder))
    text = text.replace("control-room.example:8883", f"127.0.0.1:{port}")
    lines = [line for line in text.splitlines() if not line.startswith("listener")]
    return [f"persistence_location {folder}/", f"persistence_file {name}.db", *lines]


@pytest.fixture
def control_room(tmp_path):
    certify = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker"
    certify += " -addext subjectAltName=IP:127.0.0.1 -keyout broker.key -out broker.crt"
    subprocess.run(certify.split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "ca.crt").symlink_to("broker.crt")
    (tmp_path / "password").write_text("CHANGE-ME")
    users = ("elm-street", "oak-lane", "operator", "viewer", "head-end")
    (tmp_path / "passwords").write_text("".join(f"{user}:CHANGE-ME\n" for user in users))
    subprocess.run(["mosquitto_passwd", "-U", tmp_path / "passwords"], check=True)
    with Mosquitto(tmp_path, options("control-room.conf", tmp_path)) as broker:
        broker.url = broker.url.replace("mqtt:", "mqtts:")
        files = {"password_file": tmp_path / "password", "ca_file": tmp_path / "ca.crt"}
        broker.login = lambda user: Listener(broker.url, username=user, **files)
        broker.files = files
        yield broker
