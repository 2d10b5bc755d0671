import pytest

from edge_daemon.outputs.broker.packets import Connack, Limits, bare_publish, read_connack


def connack(properties):
    return b"\0\0" + bytes([len(properties)]) + properties


def test_each_limit_is_read_among_the_properties_that_are_passed_over():
    others = b"\x11\0\0\0\1\x12\0\2id\x22\0\5\x1f\0\3\xef\xbb\xbf\x26\0\1a\0\0\x29\0\x2a\0\x1a\0\0\x1c\0\1h"
    limits = b"\x21\0\3\x24\0\x25\0\x27\x10\0\0\0\x28\0\x13\0\x0a"
    assert read_connack(connack(others + limits)) == Connack(0, True, Limits(2**28, 3, 0, 0, 0, 10))


@pytest.mark.parametrize(
    ("body", "code", "mqtt5"),
    [
        (b"\0\0", 0, False),
        (b"\0\0\0", 0, True),
        (b"\0\1", 132, False),
        (b"\0\5", 135, False),
        (b"\0\x89\0", 137, True),
    ],
)
def test_a_connack_tells_its_version(body, code, mqtt5):
    assert read_connack(body) == Connack(code, mqtt5)


@pytest.mark.parametrize(
    "body",
    [b"\0", b"\0\0\5", b"\0\0\xff\xff\xff\xff\0", *map(connack, [b"\x21\0\0", b"\x27\0", b"\x1f\0\x09a"])],
)
def test_a_malformed_connack_is_refused(body):
    with pytest.raises(ValueError):
        read_connack(body)


def test_a_message_loses_its_properties_and_keeps_its_id():
    body = b"\0\1t\0\7\2\1\1{}"
    assert bare_publish(0x32, body, mqtt5=True, whole=True) == b"\0\1t\0\7\0{}"
    assert bare_publish(0x32, body, mqtt5=True, whole=False) == b"\0\1t\0\7\0"
    with pytest.raises(ValueError, match="QoS"):
        bare_publish(0x34, body, mqtt5=True, whole=True)
