"""Tells what a recording is from its content, whatever its name."""

import re
from pathlib import Path
from typing import Literal

from protocols.errors import InputError
from protocols.recordings.pcap import is_capture
from protocols.text_files import HEAD_BYTES, encoding_of, is_text, is_workbook, open_bytes, refuse_foreign

RecordingKind = Literal["raw", "hex", "capture", "csv"]  # "csv" is any table, a workbook too

_HEX_FRAMES = re.compile(r"\s*aa ?[0-5][12][\s\da-f]*\ufffd?", re.ASCII | re.IGNORECASE)


def kind_of_recording(path: Path) -> RecordingKind:
    """Whatever is neither text nor a known format may be a raw stream that starts inside a frame."""
    with open_bytes(path) as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{path}: the file is empty; record or export it again")
    if is_capture(head):
        return "capture"
    if is_workbook(path):
        return "csv"
    refuse_foreign(path, head)
    if head[0] == 0xAA or not is_text(head):
        return "raw"
    return "hex" if _HEX_FRAMES.fullmatch(head.decode(encoding_of(head), "replace")) else "csv"
