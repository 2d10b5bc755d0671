import json

import pytest

from tests.support.faults import check_heard, run_faults
from tests.support.outbox import make_event


@pytest.mark.needs("mosquitto")
def test_seeded_faults_lose_no_event_and_repeat_none_under_a_new_id(tmp_path):
    """The long form is `python -m benchmarks.faults`."""
    done, heard = run_faults(tmp_path, 24, seed=1)
    assert len(done) == 15
    assert heard["outage events"] >= 4


@pytest.mark.parametrize(
    ("events", "complaint"),
    [
        ([(1, "raised"), (3, "cleared")], "lost"),
        ([(1, "raised"), (1, "cleared")], "used twice"),
        ([(1, "raised"), (2, "raised")], "raised again"),
        ([(1, "cleared")], "never raised"),
    ],
)
def test_the_check_notices_each_kind_of_failure(events, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_heard([json.loads(make_event(seq, state=state).to_json()) for seq, state in events], "")
