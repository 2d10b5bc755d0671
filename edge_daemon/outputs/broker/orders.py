"""The commands and the reply, as they travel between a desk and a site."""

from typing import Annotated

import msgspec

from edge_daemon.events import SCHEMA, Cut
from edge_daemon.text import safe_json

MAX_COMMAND_BYTES = 4096
MAX_SHELF_S = 7 * 86400  # a forgotten shelf must end by itself; a week covers planned work

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=200, pattern=r"\S")]


class _Command(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="command"):
    id: Name  # new for each command: it tells a second order from a second delivery
    by: Name
    note: Annotated[str, msgspec.Meta(max_length=500)] = ""


class Acknowledge(_Command, frozen=True, tag="acknowledge"):
    target: Name


class Shelve(_Command, frozen=True, tag="shelve"):
    target: Name
    duration_s: Annotated[int, msgspec.Meta(ge=1, le=MAX_SHELF_S)]


class Unshelve(_Command, frozen=True, tag="unshelve"):
    target: Name


class Relearn(_Command, frozen=True, tag="relearn"):
    pass


Command = Acknowledge | Shelve | Unshelve | Relearn


class Reply(msgspec.Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    id: str | None
    command: str | None = None
    by: str | None = None
    at: str
    ok: bool
    repeat: bool = False
    text: str
    cut: Cut = msgspec.UNSET

    def to_json(self) -> bytes:
        return safe_json(msgspec.json.encode(self))
