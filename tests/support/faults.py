"""Runs the daemon through seeded faults, and checks what a control room heard of it."""

import contextlib
import itertools
import json
import random
import re
import select
import signal
import socket
import threading
import time
from collections import Counter
from urllib.parse import urlsplit

from paho.mqtt.client import CallbackAPIVersion, Client

from edge_daemon.inputs.feeder_file import write_feeder
from replay.events import Outage
from replay.pmu_server import PmuServer
from replay.scenario import Scenario
from replay.simulation import Simulation
from tests.support.broker import Mosquitto, free_port, wait_until
from tests.support.daemon import ForkedDaemon, write_config
from tests.support.outbox import file_size_limit, open_outbox

SPEED = 20
LEARN_S, FIRST_OUTAGE_S, OUTAGE_EVERY_S, OUTAGES = 30, 100, 60, 2000
FAULTS_A_ROUND = (
    6  # they overlap; then all but a broker's limits is mended, and an outage event must get through
)
LONGEST_GAP_S = 0.4  # between two of them
QOS_0, RESTART, STALL, DENIAL = "maximum QoS 0", "broker restart", "broker stall", "broker denies events"
LIMITS = {
    "packets of 900 bytes": "max_packet_size 900",
    "Receive Maximum 1": "max_inflight_messages 1",
    "no retain": "retain_available false",
    "server keep-alive": "max_keepalive 10",
    QOS_0: "max_qos 0",
}
# A broker can't be stalled or reloaded while it is down; and at QoS 0, what it denies or drops is lost.
CLASHES = ({RESTART, STALL}, {RESTART, DENIAL}, {QOS_0, DENIAL}, {QOS_0, RESTART})

# After a restart, mosquitto 2.0.11 grants an anonymous session only its patterns until its client is back.
READ_ALL = "pattern read #\n"


class Link:
    """A TCP relay on loopback. `cut` refuses; `damage(chunk)` alters what goes either way."""

    def __init__(self, port):
        self.cut, self.damage = False, None
        self._port, self._closing, self._peers = port, False, {}
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def close(self):
        self._closing = True
        self._thread.join()
        self._listener.close()

    def await_cut(self):
        wait_until(lambda: not self._peers)

    def _relay(self):
        peers = self._peers

        def hang_up(end):
            other = peers.pop(end)
            del peers[other]
            end.close()
            other.close()

        while peers or not self._closing:
            if peers and (self.cut or self._closing):
                hang_up(next(iter(peers)))
                continue
            for end in select.select([self._listener, *peers], [], [], 0.02)[0]:
                if end is self._listener:
                    near = end.accept()[0]
                    far = socket.socket()
                    peers |= {near: far, far: near}
                    near.settimeout(5)
                    if self.cut or far.connect_ex(("127.0.0.1", self._port)):
                        hang_up(near)
                elif end in peers:
                    try:
                        if not (chunk := end.recv(4096)):
                            raise ConnectionError
                        peers[end].sendall(damage(chunk) if (damage := self.damage) else chunk)
                    except OSError:
                        hang_up(end)


class ControlRoom:
    """Has a lasting session, so that the broker keeps its messages through a restart."""

    def __init__(self, port):
        self.events, self.retained = [], {}
        self._subscribed = subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2, "control-room", clean_session=False)
        client.reconnect_delay_set(0.1, 0.2)
        client.on_connect = lambda *_: client.subscribe("linewatch/#", 1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _client, _user, message: self._hear(message)
        client.connect("127.0.0.1", port, keepalive=10)
        client.loop_start()
        wait_until(subscribed.is_set)

    def catch_up(self):
        """Until it has all that the broker had for it."""
        self._subscribed.clear()
        self._client.subscribe("linewatch/#", 1)
        wait_until(self._subscribed.is_set)

    def outage_ids(self):
        return {event["id"] for event in self.events if event["type"] == "outage"}

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def _hear(self, message):
        leaf, payload = message.topic.rpartition("/")[2], json.loads(message.payload)
        if leaf == "events":
            self.events.append(payload)
        else:
            self.retained[leaf] = payload


class Broker(Mosquitto):
    """Keeps its messages through a restart. The daemon has a port of its own, for the limit on QoS."""

    def __init__(self, folder):
        self.site_port, self.limits = free_port(), []
        self._folder, self._acl = folder, folder / "acl"
        self._acl.write_text(f"{READ_ALL}topic write #\n")
        super().__init__(folder)

    def start(self):
        lasting = ["persistence true", f"persistence_location {self._folder}/", "queue_qos0_messages true"]
        site = [f"listener {self.site_port} 127.0.0.1", *(LIMITS[name] for name in self.limits)]
        self.configure(["allow_anonymous true", f"acl_file {self._acl}", *lasting, *site])
        super().start()
        wait_until(lambda: self.log.read_text().count(" running") == self.log.read_text().count(" starting"))

    def allow(self, events):
        """Only writing is ever denied, or the control room would miss what is queued for it."""
        leaves = ["status", "alarms", *["events"] * events]
        draft = self._acl.with_suffix(".new")
        draft.write_text(READ_ALL + "".join(f"topic write linewatch/+/{leaf}\n" for leaf in leaves))
        draft.replace(self._acl)
        self.reload()


class Faults:
    """Each fault is a context manager, and lasts as long as it does."""

    def __init__(self, daemon, broker, room, pmu_link, broker_link, small_disk):
        self._daemon, self._broker, self._room, self._broker_link = daemon, broker, room, broker_link
        self._small_disk = small_disk
        self.passing = {
            RESTART: self._broker_down,
            STALL: self._stalled,
            DENIAL: self._denying,
            "broker link cut": lambda: self._set(broker_link, "cut", True),
            "broker link silent": lambda: self._silent(broker_link),
            "PMU link cut": lambda: self._set(pmu_link, "cut", True),
            "corrupted frames": lambda: self._set(pmu_link, "damage", self._corrupt),
            "duplicated frames": lambda: self._set(pmu_link, "damage", lambda chunk: 2 * chunk),
        }
        if small_disk:
            self.passing["full disk"] = self._full_disk

    def limit(self, names):
        if names != self._broker.limits:
            with self._set(self._broker_link, "cut", True):
                self._broker_link.await_cut()
                self._room.catch_up()
                with self._broker_down():
                    self._broker.limits = names

    def kill(self):
        self._daemon.kill()
        self._daemon.start()

    @contextlib.contextmanager
    def no_writes(self):
        """What can't be written can't outlive the process, so no kill goes with this one."""
        with file_size_limit(0, self._daemon.process.pid):
            yield

    @contextlib.contextmanager
    def _broker_down(self):
        self._broker.stop()
        yield
        self._broker.start()

    @contextlib.contextmanager
    def _stalled(self):
        self._broker.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._broker.process.send_signal(signal.SIGCONT)

    @contextlib.contextmanager
    def _denying(self):
        self._broker.allow(events=False)
        yield
        self._broker.allow(events=True)

    @contextlib.contextmanager
    def _set(self, link, name, value):
        setattr(link, name, value)
        yield
        setattr(link, name, None)

    @contextlib.contextmanager
    def _silent(self, link):
        """Swallows publications and acknowledgements alike, and then breaks."""
        with self._set(link, "damage", lambda chunk: b""):
            yield
            with self._set(link, "cut", True):
                link.await_cut()

    @contextlib.contextmanager
    def _full_disk(self):
        filler = self._small_disk / "filler"
        with filler.open("wb", buffering=0) as file, contextlib.suppress(OSError):
            for _ in range(256):
                file.write(bytes(1 << 20))
            raise AssertionError(f"{self._small_disk} is not a small disk")
        yield
        filler.unlink()

    @staticmethod
    def _corrupt(chunk):
        at = random.Random(chunk).randrange(len(chunk))
        return chunk[:at] + bytes([chunk[at] ^ 0x55]) + chunk[at + 1 :]


def rounds(names, rng):
    """Without end. Each name is dealt once before any is dealt again."""
    deck = []
    while True:
        hand = []
        deck += rng.sample(names, len(names)) if len(deck) < FAULTS_A_ROUND else []
        for name in list(deck):
            fits = name not in hand and not any(clash <= {name, *hand} for clash in CLASHES)
            if fits and len(hand) < FAULTS_A_ROUND:
                hand.append(name)
                deck.remove(name)
        yield hand


def run_faults(folder, count, seed, small_disk=None):
    """Returns what was done and heard, as counts. `small_disk` is a file system that it may fill."""
    rng, lines = random.Random(seed), itertools.cycle(["3-4", "2-6"])
    outages = [
        Outage(FIRST_OUTAGE_S + n * OUTAGE_EVERY_S, next(lines), OUTAGE_EVERY_S / 2) for n in range(OUTAGES)
    ]
    duration_s = FIRST_OUTAGE_S + OUTAGES * OUTAGE_EVERY_S
    simulation = Simulation(Scenario("loop8", duration_s, outages, closed="all", rate_hz=30, seed=seed))
    write_feeder(simulation.feeder, folder / "lines.csv")
    state, done = (small_disk or folder) / "state", Counter()
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Broker(folder))
        room = stack.enter_context(contextlib.closing(ControlRoom(broker.port)))
        server = stack.enter_context(PmuServer(simulation.samples(), speed=SPEED))
        pmu_link = stack.enter_context(contextlib.closing(Link(urlsplit(server.urls[0]).port)))
        broker_link = stack.enter_context(contextlib.closing(Link(broker.site_port)))
        pmu = server.tables[0] | {"url": f"tcp://127.0.0.1:{pmu_link.port}"}
        keys = {"state_dir": state, "feeder": "lines.csv", "learn_s": LEARN_S, "records_mb": 5}
        config = write_config(folder, f"mqtt://127.0.0.1:{broker_link.port}", pmu=[pmu], **keys)
        daemon = stack.enter_context(ForkedDaemon(config))
        faults = Faults(daemon, broker, room, pmu_link, broker_link, small_disk)

        def await_outage_event():
            before = room.outage_ids()
            wait_until(lambda: room.outage_ids() - before, lambda: f"an outage event after {dict(done)}")

        await_outage_event()
        hands = rounds([*faults.passing, *LIMITS, *["kill -9"] * 2], rng)
        while done.total() < count:
            hand = next(hands)
            faults.limit([name for name in hand if name in LIMITS])
            with contextlib.ExitStack() as standing:
                for name in hand:
                    if name == "kill -9":
                        faults.kill()
                    elif name not in LIMITS:
                        standing.enter_context(faults.passing[name]())
                    time.sleep(rng.uniform(0, LONGEST_GAP_S))  # the fault's moment, not a wait for anything
            done.update(hand)
            await_outage_event()
            seqs = {event["seq"] for event in room.events}
            assert len(seqs) == max(seqs), f"lost {set(range(1, max(seqs))) - seqs} in or before {hand}"
            if not done["no write possible"] or rng.random() < 0.1:
                faults.limit([])  # a short status might leave the problem out
                done["no write possible"] += 1
                with faults.no_writes():
                    await_outage_event()
                    wait_until(lambda: "outbox can't be written" in str(room.retained["status"]), "degraded")
                wait_until(lambda: "outbox can't be written" not in str(room.retained["status"]), "the disk")
        assert daemon.stop() == 0, daemon.log

        # The last run's last events may still be stored; one more run delivers them.
        with open_outbox(state) as outbox:
            last_seq = outbox.next_seq - 1
        daemon.start()
        wait_until(lambda: any(event["seq"] >= last_seq for event in room.events), f"seq {last_seq}")
        daemon.wait_for_log("connected to")
        daemon.stop()
    events = check_heard(room.events, daemon.log)
    assert "Traceback" not in daemon.log, daemon.log
    assert "3.1.1" not in daemon.log, daemon.log
    assert not list(state.glob("*set-aside*")), daemon.log
    heard = {
        "events": len(events),
        "outage events": len(room.outage_ids()),
        "cut": sum("cut" in event for event in events),
        "repeats": len(room.events) - len(events),
    }
    return dict(done), heard


def _alike(one, other):
    """Brokers with different limits may have had it cut differently."""
    cut = {"cut", *one.get("cut", ()), *other.get("cut", ())}
    return all(one.get(key) == other.get(key) for key in {*one, *other} - cut)


def check_heard(heard, log):
    """Returns the events without their repeats."""
    first = {}
    for event in heard:
        assert _alike(first.setdefault(event["seq"], event), event), f"seq {event['seq']} was used twice"
    assert list(first) == list(range(1, len(first) + 1)), (
        f"events were lost, or came out of order: {list(first)}"
    )
    assert len({event["id"] for event in first.values()}) == len(first), "an id was used twice"
    for seq, text in re.findall(
        r"\(seq (\d+)\): (.*?)(?: \(\d+ like this were not logged\))?$", log, re.MULTILINE
    ):
        told = first.get(int(seq), {"text": text})["text"]
        assert text.startswith(told.removesuffix("…")), f"seq {seq} was raised, and lost"
    standing, raised = {}, set()
    for event in first.values():
        if event["type"] == "disturbance":
            continue
        subject = event["source"] or next((c["line"] for c in event["candidates"]), None)
        if event["state"] == "raised":
            assert subject not in standing.values(), f"raised again while it stood: {event}"
            assert (subject, event["onset"]) not in raised, f"raised again under a new id: {event}"
            raised.add((subject, event["onset"]))
        else:
            assert standing.pop(event["alarm_id"], False) is not False, f"never raised: {event}"
        if event["state"] != "cleared":
            standing[event["alarm_id"]] = subject
    return list(first.values())
