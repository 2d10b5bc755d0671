"""The CPU of `linewatch analyze` on a raw recording, against the least work that could do.

python -m benchmarks.analyze                            # on a simulated one: 33 buses at 120 frames a second
python -m benchmarks.analyze FILE [ANALYZE'S OPTIONS]   # as in: pmu.c37 --feeder lines.csv --learn 300

The floor is checking each frame's CRC, converting its phasors to complex, and one whitening product.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from binascii import crc_hqx
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as `analyze` has it; numpy reads this when it is imported
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed command doesn't compile itself at each start

import numpy as np

from protocols.c37118.stream import Block, Decoder
from replay.events import Everyday, Outage
from replay.export import FEEDER, RECORDING, export
from replay.scenario import Scenario
from replay.simulation import Simulation
from replay.stage import Staging

BUDGET, ROUNDS, READ_BYTES = 6, 3, 1 << 20
LEARN_S, DURATION_S = 300, 1500


def simulated(folder: Path) -> list[str]:
    """Writes a recording with six outages among everyday events. Returns the arguments to analyze it."""
    outages = [Outage(400 + 180 * k, f"L{line}", 60) for k, line in enumerate((7, 27, 3, 23, 19, 30))]
    scenario = Scenario("baran33", DURATION_S, [*outages, Everyday(LEARN_S + 5, per_hour=120)], closed="all")
    export(Simulation(scenario), folder, Staging(), lambda _: None)
    return [str(folder / RECORDING), "--feeder", str(folder / FEEDER), "--learn", str(LEARN_S)]


def floor(path: Path) -> tuple[float, int]:
    """The CPU seconds, and the frames. Reading the file and finding its frames are not counted."""
    decoder, whiteners, spent_s, frames = Decoder(), {}, 0.0, 0
    with path.open("rb") as file:
        while chunk := file.read(READ_BYTES):
            for _, layout, data in (item for item in decoder.feed(chunk) if isinstance(item, Block)):
                start_s, size = time.process_time(), layout.size
                assert not any(crc_hqx(data[at : at + size], 0xFFFF) for at in range(0, len(data), size))
                parts = layout.phasors(layout.words(data)).view(np.float64)
                if parts.shape[1] not in whiteners:
                    whiteners[parts.shape[1]] = np.tri(parts.shape[1])
                _ = parts @ whiteners[parts.shape[1]]
                spent_s, frames = spent_s + time.process_time() - start_s, frames + len(parts)
    if not frames:
        raise SystemExit(f"{path} holds no data frames; give a raw C37.118 recording")
    return spent_s, frames


def analyze(arguments: list[str]) -> tuple[float, int]:
    """The CPU seconds of the whole command, starting up included, and the outage alarms that it raised."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "edge_daemon", "analyze", "--json", *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise SystemExit(done.returncode)
    events = map(json.loads, done.stdout.splitlines())
    alarms = {event["alarm_id"] for event in events if event["type"] == "outage"}
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, len(alarms)


def main() -> None:
    if sys.argv[1:] and sys.argv[1].startswith("-"):
        raise SystemExit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        arguments = sys.argv[1:] or simulated(Path(folder))
        rounds = [(analyze(arguments), floor(Path(arguments[0]))) for _ in range(ROUNDS)]
    (ours_s, alarms), (floor_s, frames) = map(min, zip(*rounds, strict=True))
    print(f"{frames:,} frames, {alarms} outage alarms; the best of {ROUNDS} runs")
    print(f"  the floor {floor_s:6.2f} s, {floor_s / frames * 1e6:5.1f} µs a frame")
    print(f"  analyze   {ours_s:6.2f} s, {ours_s / frames * 1e6:5.1f} µs a frame")
    print(f"{ours_s / floor_s:.1f} times the floor; the budget is {BUDGET}")


if __name__ == "__main__":
    main()
