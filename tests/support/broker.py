"""A mosquitto on loopback, and a subscriber that remembers. Import the fixture `broker` to use it."""

import getpass
import json
import signal
import socket
import subprocess
import time

import pytest

from edge_daemon.outputs.broker.mqtt import Subscriber

DEADLINE_S = 90


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what="the condition", timeout_s=DEADLINE_S):
    """Returns the first true value of `condition()`. `what` may be a function, called on failure."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(0.02)
    return value


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    """`options` are lines of mosquitto.conf. It can be stopped and started again on the same port."""

    def __init__(self, folder, options=("allow_anonymous true",)):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        self.log = folder / f"mosquitto-{self.port}.log"
        self._conf = folder / f"mosquitto-{self.port}.conf"
        self.configure(options)

    def configure(self, options):
        """For the next `start` or `reload`."""
        lines = [f"user {getpass.getuser()}", "set_tcp_nodelay true", f"listener {self.port} 127.0.0.1"]
        self._conf.write_text("\n".join([*lines, *options, ""]))

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(["mosquitto", "-c", self._conf], stdout=log, stderr=log)
        wait_until(lambda: self.process.poll() is not None or accepts(self.port), "mosquitto to listen")
        assert self.process.poll() is None, self.log.read_text()

    def stop(self):
        """mosquitto can miss a signal that comes just as it starts."""
        wait_until(lambda: self.process.terminate() or self.process.poll() is not None, "mosquitto to end")

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Listener(Subscriber):
    """Keeps all that it hears. A `leaf` is a topic's last level, such as "events"."""

    def __init__(self, url, topics=("linewatch/#",), **options):
        super().__init__(url, topics, **options)
        self._heard = []

    def messages(self, leaf):
        while message := self.get(0):
            self._heard.append(message)
        return [message for message in self._heard if message.topic.endswith(f"/{leaf}")]

    def payloads(self, leaf):
        return [json.loads(message.payload) for message in self.messages(leaf)]

    def forget(self):
        self.messages("")
        self._heard.clear()

    def wait_for(self, leaf, where=lambda payload: True, /, *, timeout_s=DEADLINE_S, **fields):
        """The first payload heard on `leaf` that has these fields, and for which `where` holds."""

        def found():
            matching = (p for p in self.payloads(leaf) if all(p.get(k) == v for k, v in fields.items()))
            return [p for p in matching if where(p)]

        return wait_until(found, lambda: f"{leaf} with {fields}, among {self.payloads(leaf)}", timeout_s)[0]


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running
