import re

import pytest

from fuzz.typed_targets import TARGETS

NUMBER = rb'(?<![\w".])\d[\d.]*'


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("extreme", ["0", "5e-324", "1e308", "nan", pytest.param("9" * 4400, id="endless")])
def test_any_number_at_an_extreme_is_read_or_refused(extreme, tmp_path):
    """Changing bytes at random seldom makes one."""
    tried = set()
    for target, seed in ((each, seed) for each in TARGETS.values() for seed in each.seeds()):
        for number in re.finditer(NUMBER, seed):
            if (before := seed[: number.end()][-20:]) not in tried:
                tried.add(before)
                target.survive(seed[: number.start()] + extreme.encode() + seed[number.end() :], tmp_path)
    assert len(tried) > 100
