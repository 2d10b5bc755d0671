import time

import pytest

from fuzz.budget import Hang, cpu_limit


def test_spinning_is_a_hang_and_waiting_for_the_cpu_is_not():
    with cpu_limit(0.2):
        time.sleep(0.4)
    with pytest.raises(Hang), cpu_limit(0.05):
        while True:
            pass
