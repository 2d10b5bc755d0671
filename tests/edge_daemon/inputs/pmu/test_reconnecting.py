"""What a device said on one link, and does not repeat on the next."""

import socket
import threading
from dataclasses import replace

import numpy as np
import pytest

from protocols.c37118.config import Config, Phasor, Station
from protocols.c37118.config_frames import encode_config
from protocols.c37118.data import DataLayout, Values
from protocols.c37118.frames import Kind, Request, decode_command
from tests.support.pmus import gather, open_inputs

STATION = Station("elm", 1, (Phasor("VA", scale=60),))
TIME_US = 1_780_000_000_000_000 + 100_000 * np.arange(10)


def serve(server, cfg2):
    """Sends its CFG-3 on the first link only, and data on the second."""
    data = DataLayout(cfg2).encode(Values(TIME_US, np.full((10, 1), 120 + 0j)))
    with server.accept()[0] as link:
        link.recv(18)
        link.sendall(encode_config(Config(1, (STATION,), 10, kind=Kind.CFG3))[0])
        link.recv(18)
    with server.accept()[0] as link:
        while command := link.recv(18):
            answers = {Request.CFG2: encode_config(cfg2)[0], Request.ON: data}
            link.sendall(answers.get(decode_command(command).code, b""))


@pytest.mark.parametrize(("change_count", "volts"), [(0, 7200), (1, 120)])
def test_cfg3_s_scale_outlasts_its_link_unless_the_device_has_changed(change_count, volts):
    cfg2 = Config(1, (replace(STATION, change_count=change_count),), 10)
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=(server, cfg2), daemon=True).start()
        with open_inputs([{"url": f"tcp://127.0.0.1:{server.getsockname()[1]}"}]) as inputs:
            np.testing.assert_allclose(gather(inputs, TIME_US[-1]).volts, volts)
