import subprocess
import sys
from pathlib import Path


def test_a_program_written_against_the_first_release_runs_without_a_warning():
    command = [sys.executable, "-W", "error", "-m", "tests.support.released_program"]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "done\n", "")
