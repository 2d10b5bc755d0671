import asyncio
import contextlib
import json
import logging
import socket
import subprocess
import threading

import pytest

from edge_daemon.outputs.broker import publisher as publisher_module
from edge_daemon.outputs.broker.broker_settings import BrokerSettings
from edge_daemon.outputs.broker.mqtt import BrokerError, Connection, Subscriber, new_client_id
from edge_daemon.outputs.broker.status import offline_payload
from tests.support.broker import Listener, Mosquitto, accepts, free_port, wait_until
from tests.support.broker import broker as broker
from tests.support.daemon import SITE
from tests.support.outbox import TOPICS, make_event, open_outbox, publishing

mosquitto = pytest.mark.needs("mosquitto")


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(publisher_module, "REFUSED_RETRY_S", 0.1)
    monkeypatch.setattr(publisher_module, "LAST_RETRY_S", 0.3)


@pytest.fixture
def outbox(tmp_path):
    with open_outbox(tmp_path / "state") as outbox:
        outbox.add([make_event(1), make_event(2), make_event(3)], {})
        yield outbox


def heard_seqs(listener):
    return [event["seq"] for event in listener.payloads("events")]


@mosquitto
def test_events_go_out_in_order_unretained_and_a_clean_stop_says_offline(broker, outbox):
    with Listener(broker.url) as listener, publishing(outbox, broker.url):
        listener.wait_for("events", seq=3)
    assert heard_seqs(listener) == [1, 2, 3]
    with Listener(broker.url) as late:
        late.wait_for("status", state="offline")
        late.wait_for("alarms", alarms=[])
        assert late.payloads("events") == []


@mosquitto
def test_with_nobody_subscribed_an_event_still_counts_as_delivered(broker, outbox):
    with publishing(outbox, broker.url) as publisher:
        wait_until(lambda: not len(outbox))
        assert not publisher.refusals


@mosquitto
def test_events_wait_for_a_broker_that_is_away_and_retained_topics_come_back_with_it(tmp_path, outbox):
    away = Mosquitto(tmp_path)
    with publishing(outbox, away.url) as publisher:
        assert "check the url" in wait_until(lambda: publisher.link_problem)
        assert len(outbox) == 3
        with away:
            wait_until(lambda: not len(outbox))
        wait_until(lambda: not publisher.connected)
        outbox.add([make_event(4)], {})
        with away, Listener(away.url) as listener:  # it has forgotten all that was retained
            listener.wait_for("status", state="watching")
            listener.wait_for("alarms", alarms=[])
            wait_until(lambda: not len(outbox))
            assert publisher.link_problem is None


@mosquitto
def test_a_publication_that_the_acl_denies_stays_in_the_outbox_and_is_reported(tmp_path, outbox):
    acl = tmp_path / "acl"
    acl.write_text(f"topic read #\ntopic write {TOPICS.status}\ntopic write {TOPICS.alarms}\n")
    with (
        Mosquitto(tmp_path, ["allow_anonymous true", f"acl_file {acl}"]) as strict,
        Listener(strict.url) as listener,
        publishing(outbox, strict.url) as publisher,
    ):
        assert "Not authorized" in wait_until(lambda: publisher.refusals.get(TOPICS.events))
        listener.wait_for("status", state="watching")
        assert len(outbox) == 3
        acl.write_text("topic readwrite #\n")
        strict.reload()
        listener.wait_for("events", seq=3)
        assert heard_seqs(listener) == [1, 2, 3]
        assert not publisher.refusals


@mosquitto
def test_an_exception_does_not_end_the_publisher(broker, outbox, monkeypatch, caplog):
    acknowledge, failures = outbox.acknowledge, iter([True])
    monkeypatch.setattr(
        outbox, "acknowledge", lambda seq: 1 / 0 if next(failures, False) else acknowledge(seq)
    )
    with Listener(broker.url) as listener, publishing(outbox, broker.url):
        listener.wait_for("events", seq=3)
    assert heard_seqs(listener) == [1, 1, 2, 3]
    assert "ZeroDivisionError" in caplog.text


@mosquitto
def test_two_boxes_with_one_site_name_do_not_evict_each_other(broker, tmp_path, outbox):
    with (
        open_outbox(tmp_path / "twin") as other,
        publishing(outbox, broker.url) as one,
        publishing(other, broker.url) as two,
    ):
        wait_until(lambda: one.connected and two.connected and not len(outbox))
    assert "already connected" not in broker.log.read_text()


@mosquitto
def test_the_late_will_of_an_earlier_run_is_undone(broker, outbox):
    with Listener(broker.url) as listener, publishing(outbox, broker.url):
        listener.wait_for("status", state="watching")
        listener.publish(TOPICS.status, offline_payload(SITE), retain=True)
        states = ["watching", "offline", "watching"]
        wait_until(lambda: [status["state"] for status in listener.payloads("status")] == states)


@mosquitto
def test_a_message_sent_to_be_retained_is_marked_so_even_when_it_arrives_live(broker, outbox):
    with Listener(broker.url) as listener, publishing(outbox, broker.url, [TOPICS.commands]) as publisher:
        listener.wait_for("status")
        listener.publish(TOPICS.commands, b"old", retain=True)
        assert wait_until(publisher.drain)[0].retained
        listener.publish(TOPICS.commands, b"new")
        assert not wait_until(publisher.drain)[0].retained


@mosquitto
def test_a_flood_of_incoming_messages_is_bounded_and_counted(broker, outbox, monkeypatch):
    monkeypatch.setattr(publisher_module, "MAX_INCOMING_BYTES", 2500)
    with Listener(broker.url) as listener, publishing(outbox, broker.url, [TOPICS.reads]) as publisher:
        listener.wait_for("status")
        for _ in range(5):
            listener.publish(TOPICS.reads, bytes(1000))
        wait_until(lambda: publisher.missed == 3)
        assert len(publisher.drain()) == 2


@contextlib.contextmanager
def amqtt_broker():
    from amqtt.broker import Broker

    port, done = free_port(), threading.Event()

    async def serve():
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        running = Broker(
            {"listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}, "plugins": plugins}
        )
        await running.start()
        await asyncio.to_thread(done.wait)
        await running.shutdown()

    thread = threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)
    thread.start()
    try:
        wait_until(lambda: accepts(port))
        yield f"mqtt://127.0.0.1:{port}"
    finally:
        done.set()
        thread.join(10)


def test_it_falls_back_to_mqtt_3_1_1_for_a_broker_that_lacks_5(outbox, caplog):
    caplog.set_level(logging.INFO, "edge_daemon")
    with amqtt_broker() as url, Listener(url) as listener, publishing(outbox, url):
        listener.wait_for("events", seq=3)
    assert heard_seqs(listener) == [1, 2, 3]
    assert "in MQTT 3.1.1" in caplog.text


@mosquitto
def test_a_slow_answer_is_no_reason_to_give_up_mqtt_5(broker, monkeypatch):
    monkeypatch.setattr("edge_daemon.outputs.broker.connection.PROMPT_ANSWER_S", 0)
    with contextlib.closing(Connection.open(BrokerSettings(url=broker.url), new_client_id())) as connection:
        assert connection.mqtt5


def test_a_port_that_speaks_something_else_is_explained():
    with socket.create_server(("127.0.0.1", 0)) as server:

        def answer():
            for _ in range(3):
                with server.accept()[0] as client:
                    client.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

        threading.Thread(target=answer, daemon=True).start()
        with pytest.raises(BrokerError, match="check the port"):
            Subscriber(f"mqtt://127.0.0.1:{server.getsockname()[1]}", ["#"]).__enter__()


@mosquitto
def test_a_subscriber_comes_back_after_a_broker_restart(broker):
    with Listener(broker.url) as listener:
        broker.stop()
        wait_until(lambda: listener.problem)
        broker.start()
        wait_until(lambda: not listener.problem)
        listener.publish(TOPICS.events, json.dumps({"seq": 7}).encode())
        listener.wait_for("events", seq=7)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Two authorities, and from the first a certificate each for a broker at 127.0.0.1 and for a client."""
    folder = tmp_path_factory.mktemp("keys")
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    for name, more in {
        "ca": [],
        "other-ca": [],
        "broker": [*signed, "-addext", "subjectAltName=IP:127.0.0.1"],
        "client": signed,
    }.items():
        command = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:prime256v1",
            "-nodes",
            "-days",
            "2",
        ]
        command += ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt", *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def tls_url(tmp_path, keys):
    options = [f"cafile {keys}/ca.crt", f"certfile {keys}/broker.crt", f"keyfile {keys}/broker.key"]
    with Mosquitto(
        tmp_path, [*options, "require_certificate true", "use_identity_as_username true"]
    ) as running:
        yield f"mqtts://127.0.0.1:{running.port}"


@pytest.mark.needs("mosquitto", "openssl")
class TestTls:
    @pytest.fixture
    def files(self, keys):
        return {"ca_file": keys / "ca.crt", "cert_file": keys / "client.crt", "key_file": keys / "client.key"}

    def test_it_delivers_with_a_client_certificate(self, tls_url, outbox, files):
        outbox.add([make_event(4, text="longer than a TLS record " * 2000)], {})
        with Listener(tls_url, **files) as listener, publishing(outbox, tls_url, **files):
            listener.wait_for("events", seq=4)
        assert heard_seqs(listener) == [1, 2, 3, 4]

    @pytest.mark.parametrize("ca_name", ["other-ca.crt", None])
    def test_a_broker_from_another_authority_is_refused(self, tls_url, outbox, files, keys, ca_name):
        with publishing(outbox, tls_url, **files | {"ca_file": ca_name and keys / ca_name}) as publisher:
            assert "its certificate is not trusted" in wait_until(lambda: publisher.link_problem)
        assert len(outbox) == 3

    def test_a_certificate_for_another_name_is_refused(self, tls_url, outbox, files):
        with publishing(outbox, tls_url.replace("127.0.0.1", "localhost"), **files) as publisher:
            assert "Hostname mismatch" in wait_until(lambda: publisher.link_problem)

    def test_a_missing_client_certificate_is_explained(self, tls_url, outbox, files):
        with publishing(outbox, tls_url, ca_file=files["ca_file"]) as publisher:
            assert "cert" in wait_until(lambda: publisher.link_problem)
        assert len(outbox) == 3

    def test_a_key_that_does_not_match_is_found_without_connecting(self, files, keys):
        settings = BrokerSettings(url="mqtts://127.0.0.1", **files | {"key_file": keys / "broker.key"})
        assert "matching pair" in settings.problems()[0]


@pytest.mark.needs("mosquitto", "mosquitto_passwd")
class TestPasswords:
    SECRET = "pässword 7"

    @pytest.fixture
    def url(self, tmp_path):
        subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "users", SITE, self.SECRET], check=True)
        with Mosquitto(tmp_path, [f"password_file {tmp_path}/users"]) as running:
            yield running.url

    def test_a_wrong_one_is_reported_unquoted_and_a_mended_file_needs_no_restart(
        self, url, outbox, tmp_path, caplog
    ):
        file = tmp_path / "password"
        file.write_text("not-the-password\n")
        with publishing(outbox, url, username=SITE, password_file=file) as publisher:
            problem = wait_until(lambda: publisher.link_problem)
            assert "check username and password_file" in problem
            file.write_bytes(f"{self.SECRET}\r\n".encode("utf-16"))
            wait_until(lambda: not len(outbox))
        assert "not-the-password" not in problem + caplog.text

    def test_it_can_come_from_a_systemd_credential(self, url, outbox, tmp_path, monkeypatch):
        (tmp_path / "mqtt-password").write_text(self.SECRET, "utf-8")
        monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
        with publishing(outbox, url, username=SITE):
            wait_until(lambda: not len(outbox))
