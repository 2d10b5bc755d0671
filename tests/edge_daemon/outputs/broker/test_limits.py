"""Brokers that can't do everything, refuse, stall or send too much."""

import contextlib
import itertools
import json
import signal
import tracemalloc
from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from edge_daemon.outputs.broker import connection as connection_module
from edge_daemon.outputs.broker import publisher as publisher_module
from edge_daemon.outputs.broker.broker_settings import BrokerSettings
from edge_daemon.outputs.broker.mqtt import BrokerError, Connection, Subscriber, new_client_id
from edge_daemon.outputs.broker.status import alarms_payload
from edge_daemon.outputs.broker.wire import MAX_PACKET_BYTES
from tests.support.broker import Listener, Mosquitto, wait_until
from tests.support.outbox import TOPICS, make_event, open_outbox, publishing
from tests.support.schemas import mistakes
from tests.support.strict_broker import HANG_UP, IGNORE, PUBLISH, SUBSCRIBE, StrictBroker, length, packet

mosquitto = pytest.mark.needs("mosquitto")
ONE_AT_A_TIME = b"\x21\0\1"
BUSES = tuple(f"bus {n}" for n in range(3000))


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    for name, seconds in {"FIRST_RETRY_S": 0.01, "REFUSED_RETRY_S": 0.1, "LAST_RETRY_S": 0.1}.items():
        monkeypatch.setattr(publisher_module, name, seconds)


@pytest.fixture
def outbox(tmp_path):
    with open_outbox(tmp_path / "state") as outbox:
        yield outbox


def add(outbox, publisher, *events):
    outbox.add(events, {})
    publisher.wake()


def limited(tmp_path, *options):
    return Mosquitto(tmp_path, ["allow_anonymous true", *options])


@mosquitto
@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("max_packet_size 900", "no packet over 900 bytes"),
        ("message_size_limit 2000", "seems to take no long message"),
        ("retain_available false", "retains nothing"),
        ("max_qos 0", "only QoS 0"),
    ],
)
def test_an_outage_passes_a_limit_that_is_then_said(tmp_path, outbox, option, said):
    events = [replace(make_event(seq), alarm_id=str(seq), lost_buses=BUSES) for seq in (1, 2, 3)]
    with (
        limited(tmp_path, option) as broker,
        Listener(broker.url) as room,
        publishing(outbox, broker.url) as publisher,
    ):
        publisher.retain(TOPICS.alarms, alarms_payload(events))
        add(outbox, publisher, *events)
        alarms = room.wait_for("alarms", lambda payload: payload["alarms"])
        room.wait_for("status", state="watching")
        room.wait_for("events", seq=3)
        assert said in str(publisher.warnings)
        assert len(alarms["alarms"]) + alarms.get("omitted", 0) == 3
        assert mistakes("alarms", alarms) == []
        for heard, event in zip(room.payloads("events"), events, strict=True):
            assert (heard["id"], heard["text"], mistakes("events", heard)) == (event.id, event.text, [])
            assert heard.get("cut") == (["lost_buses"] if "size" in option else None)
    room_for_all = "size" not in option
    assert (len(heard["lost_buses"]) == len(BUSES)) == room_for_all


@mosquitto
def test_where_nothing_is_retained_the_alarms_follow_each_status(tmp_path, outbox):
    with limited(tmp_path, "retain_available false") as broker, publishing(outbox, broker.url) as publisher:
        wait_until(lambda: publisher.connected)
        with Listener(broker.url) as late:
            publisher.retain(TOPICS.status, b'{"state": "learning"}')
            late.wait_for("alarms", alarms=[])


def test_receive_maximum_is_kept(outbox):
    outbox.add([make_event(seq) for seq in (1, 2, 3)], {})
    with (
        StrictBroker(properties=ONE_AT_A_TIME) as broker,
        publishing(outbox, broker.url, [TOPICS.commands]) as publisher,
    ):
        for seq in range(4, 20):
            publisher.reply(b"{}")
            add(outbox, publisher, make_event(seq))
            wait_until(lambda: not len(outbox))
        wait_until(lambda: len(broker.payloads("replies")) == 16)
    assert (broker.seqs(), broker.most_owed) == (list(range(1, 20)), 1)


def test_a_brokers_own_keep_alive_is_kept(outbox):
    with StrictBroker(properties=b"\x13\0\1") as broker:
        connection = Connection.open(BrokerSettings(url=broker.url), new_client_id())
        with contextlib.closing(connection):
            for _ in range(30):  # each lasts a tenth of the period, at most
                connection.poll(0.1)
        wait_until(lambda: broker.pings)


@pytest.mark.parametrize("fate", [HANG_UP, IGNORE, 135, 128, 151])
@pytest.mark.parametrize(
    "disliked", [(SUBSCRIBE, "commands"), (SUBSCRIBE, "status"), (PUBLISH, "alarms"), (PUBLISH, "status")]
)
def test_nothing_about_another_topic_keeps_an_event_back(outbox, monkeypatch, disliked, fate):
    monkeypatch.setattr(publisher_module, "GIVE_WAY_S", 0.1)
    monkeypatch.setattr(publisher_module, "FAREWELL_S", 0.1)
    met = []

    def judge(request):
        return met.append(request) or fate if (request.kind, request.leaf) == disliked else None

    with (
        StrictBroker(judge, properties=ONE_AT_A_TIME) as broker,
        publishing(outbox, broker.url, [TOPICS.commands]) as publisher,
    ):
        wait_until(lambda: met)
        add(outbox, publisher, make_event(1), make_event(2))
        wait_until(lambda: not len(outbox))
        if fate != IGNORE and disliked != (SUBSCRIBE, "status"):
            topic = getattr(TOPICS, disliked[1])
            assert "check its ACL" in wait_until(lambda: publisher.refusals.get(topic))
    assert list(dict.fromkeys(broker.seqs())) == [1, 2]


@pytest.mark.parametrize(("mqtt5", "fate"), [(True, HANG_UP), (True, 153), (False, HANG_UP)])
def test_an_event_that_the_broker_never_takes_is_kept_and_passed_only_by_other_alarms(outbox, mqtt5, fate):
    stuck = [replace(make_event(seq, "input", text="poison" * (seq == 1)), alarm_id="b") for seq in (1, 2)]
    outbox.add([*stuck, make_event(3)], {})
    with (
        StrictBroker(lambda it: fate if b"poison" in it.payload else None, mqtt5=mqtt5) as broker,
        publishing(outbox, broker.url) as publisher,
    ):
        wait_until(lambda: broker.seqs() == [3] and TOPICS.events in publisher.refusals, broker.seqs)
        broker.judge = lambda _: None
        wait_until(lambda: not len(outbox) and not publisher.refusals)
    assert broker.seqs() == [3, 1, 2]


def test_a_limit_that_an_old_broker_cannot_state_is_found_by_trying(outbox):
    outbox.add([replace(make_event(1), lost_buses=BUSES)], {})
    with (
        StrictBroker(lambda it: HANG_UP if len(it.payload) > 4000 else None, mqtt5=False) as broker,
        publishing(outbox, broker.url) as publisher,
    ):
        wait_until(lambda: not len(outbox))
        assert "only MQTT 3.1.1" in str(publisher.warnings) and "are cut" in str(publisher.warnings)
    [event] = broker.payloads("events")
    assert (event["cut"], mistakes("events", event)) == (["lost_buses"], [])


@mosquitto
def test_a_broker_that_admits_only_known_clients_gets_the_id_that_is_set(tmp_path, outbox):
    outbox.add([make_event(1)], {})
    with limited(tmp_path, "clientid_prefixes grid-") as broker:
        with publishing(outbox, broker.url) as publisher:
            assert "client_id" in wait_until(lambda: publisher.link_problem)
        with publishing(outbox, broker.url, client_id="grid-elm"):
            wait_until(lambda: not len(outbox))


@mosquitto
def test_a_stalled_broker_is_not_taken_for_an_old_one(tmp_path, outbox, monkeypatch):
    monkeypatch.setattr(connection_module, "CONNECT_TIMEOUT_S", 0.3)
    outbox.add([make_event(1)], {})
    with limited(tmp_path) as broker:
        broker.process.send_signal(signal.SIGSTOP)
        with publishing(outbox, broker.url) as publisher:
            try:
                assert "did not answer" in wait_until(lambda: publisher.link_problem)
            finally:
                broker.process.send_signal(signal.SIGCONT)
            wait_until(lambda: not len(outbox))
            assert publisher.warnings == []


@pytest.mark.parametrize("answer", [b"", IGNORE, b"\x20\3\0\x89\0", b"\x20\3\0\x88\0", b"\x20\2\0\3"])
@pytest.mark.parametrize("busy_for", [1, 2, 3, 4, 5, 8])
def test_a_busy_broker_costs_neither_mqtt_5_nor_the_will(outbox, monkeypatch, answer, busy_for):
    monkeypatch.setattr(connection_module, "CONNECT_TIMEOUT_S", 0.1 if answer == IGNORE else 10)
    monkeypatch.setattr(connection_module, "PROMPT_ANSWER_S", 0.02)
    outbox.add([make_event(1)], {})
    calls = itertools.count()
    with (
        StrictBroker(greet=lambda _: answer if next(calls) < busy_for else None) as broker,
        publishing(outbox, broker.url) as publisher,
    ):
        wait_until(lambda: not len(outbox))
        assert publisher.warnings == []


def test_an_old_broker_that_only_hangs_up_on_mqtt_5_is_reached(outbox):
    outbox.add([make_event(1)], {})
    with (
        StrictBroker(greet=lambda level: b"" if level == 5 else None) as broker,
        publishing(outbox, broker.url) as publisher,
    ):
        wait_until(lambda: not len(outbox))
        assert "3.1.1" in str(publisher.warnings)


def test_a_wildcard_that_the_broker_lacks_is_explained():
    with StrictBroker(properties=b"\x28\0") as broker, pytest.raises(BrokerError, match="name each site"):
        Subscriber(broker.url, ["linewatch/+/events"]).__enter__()


@pytest.mark.parametrize("mqtt5", [True, False])
def test_a_huge_message_is_skipped_without_being_held(mqtt5):
    head, megabyte = b"\0\1t" + b"\0" * mqtt5, bytes(1_000_000)
    with StrictBroker(mqtt5=mqtt5) as broker, Subscriber(broker.url, ["t"]) as subscriber:
        tracemalloc.start()
        try:
            broker.links[-1].sendall(b"\x30" + length(len(head) + 100 * len(megabyte)) + head)
            for _ in range(100):
                broker.links[-1].sendall(megabyte)
            broker.links[-1].sendall(packet(0x30, head + b"next"))
            assert subscriber.get(60).payload == b"next"
            assert tracemalloc.get_traced_memory()[1] < MAX_PACKET_BYTES
        finally:
            tracemalloc.stop()
        assert subscriber.dropped == 1


@pytest.mark.parametrize("first_byte", [0x20, 0x40, 0x90, 0xD0, 0xE0])
def test_a_huge_packet_of_another_kind_ends_the_connection_unread(first_byte):
    with StrictBroker(mqtt5=False) as broker:
        connection = Connection.open(BrokerSettings(url=broker.url), new_client_id())
        wait_until(lambda: broker.links)[-1].sendall(bytes([first_byte]) + length(200_000_000) + b"\0")
        with pytest.raises(BrokerError, match="not MQTT"):
            wait_until(lambda: connection.poll(0.1))


def test_a_broker_that_sends_and_never_reads_is_left(monkeypatch):
    monkeypatch.setattr("edge_daemon.outputs.broker.wire._MAX_UNSENT", 50)
    with StrictBroker() as broker:
        connection = Connection.open(BrokerSettings(url=broker.url), new_client_id())
        monkeypatch.setattr(
            connection._wire, "_sock_send", Mock(side_effect=BlockingIOError)
        )  # a full socket
        wait_until(lambda: broker.links)[-1].sendall(packet(0x32, b"\0\1t\0\1\0") * 60)
        with pytest.raises(BrokerError, match="not MQTT"):
            for _ in range(600):
                connection.poll(0.1)


@mosquitto
def test_a_subscriber_with_a_fixed_id_sends_without_a_second_connection(tmp_path):
    with limited(tmp_path) as broker, Listener(broker.url, client_id="desk") as desk:
        desk.publish(TOPICS.commands, b"7")
        assert wait_until(lambda: desk.payloads("commands")) == [7]
    assert broker.log.read_text().count(" as desk") == 1


def test_a_subscriber_that_is_not_read_holds_a_bounded_number_of_bytes(monkeypatch):
    monkeypatch.setattr("edge_daemon.outputs.broker.mqtt.MAX_WAITING_BYTES", 350_000)
    with StrictBroker() as broker, Subscriber(broker.url, ["t"]) as subscriber:
        for number in range(10):
            broker.links[-1].sendall(packet(0x30, b"\0\1t\0" + b"%100000d" % number))
        wait_until(lambda: subscriber.dropped == 7)
        assert [json.loads(message.payload) for message in iter(lambda: subscriber.get(0), None)] == [0, 1, 2]
