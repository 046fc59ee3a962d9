import re
from dataclasses import replace

import pytest

from stream_support import report
from tinypmu.estimation.link_news import LinkNews
from tinypmu.links import PmuStatistics


@pytest.mark.parametrize(
    ("count", "state", "words"),
    [
        (None, {"delay_s": 0.02}, None),
        (None, {"delay_s": 0.19}, "PMU 2 is late by 190 ms, and estimates wait for it"),
        ("late", {"delay_s": 2.52}, "late by 2520 ms, so estimates go without it; .* --wait 2.6"),
        ("implausible", {"last": report(2, -400)}, "PMU 2 is late by 8.0 s"),
        ("implausible", {"last": report(2, 0, 0x2000, epoch=0)}, "PMU 2 is left out, as it has no GPS time"),
        ("off_grid", {}, "off its reporting grid"),
    ],
)
def test_a_pmu_that_is_late_or_left_out_is_named_once(count, state, words):
    notes = []
    news = LinkNews(notes.append)
    for received in range(50, 300, 50):
        timely = PmuStatistics(1, state="streaming", last=report(1, 0), received=received)
        news.tell({1: timely, 2: replace(timely, pmu=2, **state, **({count: received} if count else {}))})
    assert len(notes) == bool(words)
    assert not words or re.search(words, notes[0])
