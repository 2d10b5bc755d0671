"""Finds the best terms on which a broker takes a connection: its version of MQTT, and its will.

A broker that can't meet a term may say so, or may just hang up, as a busy one does too. So a term is given
up on the broker's word, or else only when it alone has made the difference several times running.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

PROOFS = 3


class BrokerError(Exception):
    """The broker can't be reached or refuses us. The message is for the user, and holds no secret."""


class Rebuffed(BrokerError):
    """It refused a greeting, or hung up on it, and another might do."""

    def __init__(self, text: str, *, in_words: bool, mqtt5: bool | None) -> None:
        """`mqtt5` is whether the broker speaks it, if that has shown."""
        super().__init__(text)
        self.in_words, self.mqtt5 = in_words, mqtt5


class WillTerms(NamedTuple):
    qos: int
    retain: bool


class Terms(NamedTuple):
    mqtt5: bool
    will: WillTerms | None


WILLS = (WillTerms(1, True), WillTerms(1, False), WillTerms(0, True), WillTerms(0, False))  # best first


class _Accepted(Protocol):
    terms: Terms

    def close(self, *, orderly: bool = False) -> None: ...


_C = TypeVar("_C", bound=_Accepted)


class Greeter(Generic[_C]):
    def __init__(self, attempt: Callable[[Terms], _C], *, has_will: bool, spoke_mqtt5: bool) -> None:
        """`attempt` connects, or raises BrokerError. Once a broker `spoke_mqtt5`, only its word ends that."""
        self._attempt, self._wills, self._spoke_mqtt5 = attempt, WILLS * has_will, spoke_mqtt5
        self._guessed = False

    def connect(self) -> _C:
        found: list[Terms] = []
        while True:
            self._guessed = False
            connection = self._best_version()
            found.append(connection.terms)
            if not self._guessed or found.count(connection.terms) == PROOFS:
                return connection
            connection.close(orderly=True)
            if connection.terms != found[0]:
                raise BrokerError("it drops some connections and takes others, so it may be too busy")

    def _best_version(self) -> _C:
        try:
            connection = self._best_will(mqtt5=True)
        except Rebuffed as rebuff:
            if rebuff.mqtt5 or (rebuff.mqtt5 is None and self._spoke_mqtt5):
                raise
            self._guessed = rebuff.mqtt5 is None
            return self._best_will(mqtt5=False)
        self._spoke_mqtt5 = True
        return connection

    def _best_will(self, *, mqtt5: bool) -> _C:
        try:
            return self._attempt(Terms(mqtt5, next(iter(self._wills), None)))
        except Rebuffed as rebuff:
            self._spoke_mqtt5 |= bool(rebuff.mqtt5)
            if not self._wills or (mqtt5 and rebuff.mqtt5 is False):
                raise
            self._guessed |= not rebuff.in_words
        self._attempt(Terms(mqtt5, None)).close(orderly=True)  # raises, unless the will was the cause
        for will in self._wills:
            try:
                return self._attempt(Terms(mqtt5, will))
            except Rebuffed as rebuff:
                self._guessed |= not rebuff.in_words
        return self._attempt(Terms(mqtt5, None))
