"""A daemon, its PMU and a control room, on a broker of their own."""

import pytest

from edge_daemon.config import load_config
from edge_daemon.live.daemon import Daemon
from tests.support.broker import Listener, free_port
from tests.support.broker import broker as broker
from tests.support.daemon import write_config


@pytest.fixture
def room(broker):
    with Listener(broker.url) as listener:
        yield listener


@pytest.fixture
def pmu():
    """A table for a PMU that is not there until it is served."""
    return {"url": f"tcp://127.0.0.1:{free_port()}", "idcode": 900}


@pytest.fixture
def start(tmp_path, broker, pmu):
    return lambda **keys: Daemon(load_config(write_config(tmp_path, broker.url, **{"pmu": [pmu], **keys})))
