"""The long form of the fault test.

python -m benchmarks.faults [--faults 1000] [--seed 1] [--small-disk FOLDER]
"""

import argparse
import tempfile
from pathlib import Path

from tests.support.faults import run_faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--small-disk", type=Path, help="an empty file system of about 32 MB, which it fills")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        done, heard = run_faults(Path(folder), options.faults, options.seed, options.small_disk)
    for name, count in sorted(done.items()):
        print(f"{count:5} {name}")
    print(f"{sum(done.values()):5} faults in all")
    print(
        f"{heard['events']} events ({heard['outage events']} on outages): none lost, none under a second id"
    )
    print(f"{heard['repeats']} were delivered again, under their own ids; {heard['cut']} were cut to fit")


if __name__ == "__main__":
    main()
