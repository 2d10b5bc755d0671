"""Events to put in an outbox, a publisher for it, and a disk that takes no writes."""

import contextlib
import resource

from edge_daemon.events import Event, stamp
from edge_daemon.outputs.broker.broker_settings import BrokerSettings
from edge_daemon.outputs.broker.outbox import Outbox
from edge_daemon.outputs.broker.publisher import Publisher
from edge_daemon.outputs.broker.topics import Topics
from edge_daemon.state.folder import StateFolder
from tests.support.daemon import SITE

TOPICS = Topics(SITE)


def make_event(seq, type="outage", state="raised", text="A line is out"):
    time = stamp(seq * 1_000_000)
    return Event(
        id=f"id-{seq}",
        seq=seq,
        site=SITE,
        type=type,
        alarm_id="a",
        state=state,
        time=time,
        onset=time,
        text=text,
    )


@contextlib.contextmanager
def open_outbox(path, max_bytes=1_000_000, site=SITE):
    with (
        contextlib.closing(StateFolder(path)) as folder,
        contextlib.closing(Outbox(folder, site, max_bytes)) as outbox,
    ):
        outbox.notices = folder.notices
        yield outbox


@contextlib.contextmanager
def publishing(outbox, url, wanted=(), **options):
    with contextlib.closing(
        Publisher(BrokerSettings(url=url, **options), TOPICS, outbox, wanted)
    ) as publisher:
        publisher.retain(TOPICS.status, b'{"state": "watching"}')
        publisher.retain(TOPICS.alarms, b'{"alarms": []}')
        publisher.start()
        yield publisher


@contextlib.contextmanager
def file_size_limit(size_bytes, pid=0):
    """The kernel refuses the process any write beyond `size_bytes` in any file."""
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
