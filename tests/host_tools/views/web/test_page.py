"""The page in this process: over plain HTTP, and in headless Chromium."""

import cmath
import json
import math
import socket
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import pytest

from stream_support import EPOCH, PATIENCE_S, until
from tinypmu.c37118.configuration import DigitalBit
from tinypmu.c37118.data import ReportWithDigitals
from tinypmu.estimators import Estimate
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid import load_grid
from tinypmu.links import PmuStatistics
from tinypmu.report import Report, Snapshot
from tinypmu.views.web import LivePage, feed, health
from tinypmu.views.web.server import MAX_CONNECTIONS
from tinypmu_sim.grid_frames import full_site
from web_support import chromium, get, state, tab

MARKUP = "<b id=x>&amp;</b>"
UNLOCKED, INVALID, PREDICTED, BY_ARRIVAL = 0x2000, 0xC000, 0x0200, 0x1000


class Site:
    """PMU n leads PMU 1 by 10 (n - 1) degrees, while all turn together."""

    def __init__(self, pmus=(1, 2), model=None, port=0):
        self.pmus = {pmu: PmuStatistics(pmu, MARKUP, rate_hz=10) for pmu in pmus}
        self.page, self.step = LivePage("127.0.0.1", port), 0
        self.latency_s = 0.042
        self.url, self.close = self.page.url, self.page.close
        self.page.start("site", self.pmus.copy, model, units=lambda pmu: {"I": "A", MARKUP: "V"})

    def send(self, estimate=None, changes=None, absent=()):
        self.step += 1
        time_s, reports = EPOCH + self.step / 10, {}
        for pmu in self.pmus.keys() - absent:
            turn = cmath.rect(1, self.step + math.radians(10 * pmu))
            values = {"I": -5j * turn, MARKUP: 7200 * turn}, 50.012, -0.25, 0, {"MW": -1.5}, (2,)
            report = ReportWithDigitals(time_s, pmu, *values, bits=(DigitalBit(MARKUP, 0, 2),))
            reports[pmu] = report = replace(report, **(changes or {}).get(pmu, {}))
            self.pmus[pmu] = replace(
                self.pmus[pmu], state="streaming", last=report, received=self.step, latency_s=self.latency_s
            )
        self.page.add(Snapshot(time_s, reports), estimate)

    def shown(self, **options):
        """Send, and return the trend's sample of it."""
        self.send(**options)
        return until(lambda: state(self.url, f"after={self.step - 1}")["trend"])[0]

    def send_until(self, condition, **options):
        until(lambda: self.send(**options) or condition() or time.sleep(0.05))


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setattr(feed, "_REBUILD_S", 0)
    with closing(Site()) as site:
        yield site


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def test_only_loopback_names_and_our_files_are_answered(site):
    for host in ("localhost:9", "127.0.0.1", "[::1]:8712", "LOCALHOST"):
        assert get(site.url, "/state.json", Host=host)[0] == 200
    for host in ("example.org", "localhost.example.org:8712", "127.0.0.1.example.org", "[::2]", ""):
        assert {get(site.url, path, Host=host)[0] for path in ("/", "/state.json", "/site.json")} == {403}
    assert get(site.url, "/../server.py")[0] == 404 and get(site.url, "/state.json?after=x")[0] == 400


def test_idle_slow_and_garbled_clients_are_bounded_and_delay_nobody(site, caplog):
    def is_closed(client):
        with suppress(BlockingIOError):
            return not client.recv(1, socket.MSG_DONTWAIT)
        return False

    with ExitStack() as stack:

        def connect():
            return stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(site.url).port)))

        idle = [connect() for _ in range(MAX_CONNECTIONS + 10)]
        until(lambda: sum(map(is_closed, idle)) == 10)
        deaf, garbled = connect(), connect()
        deaf.sendall(b"GET /grid.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1500)
        garbled.sendall(b"\xaa\x41\x00\x12 not HTTP\r\n\r\n")
        assert b" 400 " in garbled.recv(100)
        assert site.shown()["hz"] == [50.012, 50.012]
    assert not caplog.records


def test_the_trend_keeps_one_minute(site):
    for _ in range(11):
        for _ in range(60):
            site.send()
        until(lambda: state(site.url, "after=9999")["samples"] == site.step)
    times_s = [sample["time_s"] - EPOCH for sample in state(site.url)["trend"]]
    assert times_s == pytest.approx(np.arange(61, 661) / 10, abs=1e-3)


def test_angles_come_from_a_locked_pmu_that_survives_one_lost_report(site):
    def angles(**options):
        sample = site.shown(**options)
        return sample["reference"], sample["deg"]

    assert angles(changes={1: {"stat": UNLOCKED}}) == ("PMU 2", [-10, 0])
    assert angles() == ("PMU 1", [0, 10])
    assert angles(absent=[1]) == ("PMU 1", [None, None])


def test_invalid_and_impossible_values_are_not_shown_as_measurements(site):
    nonsense = {"freq_hz": math.nan, "rocof_hz_s": math.inf, "phasors": {MARKUP: complex(math.inf, 1)}}
    sample = site.shown(changes={1: {"stat": INVALID}, 2: nonsense})
    assert sample["hz"] == sample["deg"] == [None, None]
    until(lambda: state(site.url)["now"]["pmus"][0]["alarms"] == ["invalid"])
    assert all(state(site.url, f"pmu={pmu}")["phasors"]["channels"] == [] for pmu in (1, 2))


def test_dead_channels_that_claim_to_be_good_do_not_outvote_a_live_one():
    dead = {"freq_hz": 65.536, "phasors": {MARKUP: 0j, "I": 0j}}  # as a real device sends them
    with closing(Site([1, 2, 3])) as site:
        sample = site.shown(changes={1: dead, 2: dead})
        assert (sample["median_hz"], sample["hz"]) == (50.012, [None, None, 50.012])
        until(lambda: [pmu["alarms"] for pmu in state(site.url)["now"]["pmus"]] == [["no signal"]] * 2 + [[]])


def test_a_page_that_lags_the_pmus_says_so(site, monkeypatch):
    monkeypatch.setattr(feed, "_STALE_S", PATIENCE_S)
    site.shown()
    for pmu, each in site.pmus.items():
        site.pmus[pmu] = replace(each, last=replace(each.last, time_s=each.last.time_s + 20))
    now = until(lambda: (now := state(site.url)["now"])["status"] == "behind" and now)
    assert now["behind_s"] == 20


@pytest.mark.parametrize("latency_s", [15, -15, None], ids=["late", "ahead", "days late"])
def test_reports_that_are_not_of_the_present_are_not_green(site, monkeypatch, latency_s):
    monkeypatch.setattr(feed, "_STALE_S", PATIENCE_S)
    monkeypatch.setattr(health.time, "time", lambda: EPOCH + 1e6)
    site.pmus.update({pmu: replace(each, age_s=0) for pmu, each in site.pmus.items()})
    site.latency_s = latency_s
    site.shown()
    now = state(site.url)["now"]
    assert (now["status"], now["late_s"]) == ("delayed", latency_s or 1e6)
    assert all(pmu["alarms"] for pmu in now["pmus"])


def test_a_sag_between_two_samples_keeps_its_extreme_and_is_listed():
    def snapshot(step):
        volts = {"V1": 230, "VA": 231, "VB": 140 if step in (202, 203) else 229, "V2": 0.4, "IA": 5}
        stat = PREDICTED if step == 252 else 0
        report = Report(EPOCH + step / 50, 1, volts | {"VA": 10} if stat else volts, 50, 0, stat)
        return Snapshot(report.time_s, {1: report})

    pmus = {1: PmuStatistics(1, state="streaming", last=snapshot(0).reports[1])}
    shown = feed.Feed("site", pmus.copy, None, lambda pmu: {}, False, None)
    for step in range(500):
        shown.heard.append(latest := snapshot(step))
        shown.pending.append((latest, None))
        shown.digest()
    shown._watch.review(0)
    answer = json.loads(shown.state_json(0, 1))
    ranges = [sample["rms"][0] for sample in answer["trend"]]
    assert ranges == [[229, 231]] * 41 + [[140, 231]] + [[229, 231]] * 58
    assert [k for k, sample in enumerate(answer["trend"]) if sample["unusable"] == [1]] == [51]
    assert [event["text"][:19] for event in answer["now"]["events"]] == ["sag of VB to 61.1 %"]
    assert answer["now"]["pmus"][0]["alarms"][0].startswith("predicted")


def test_a_prediction_is_named_and_enters_no_trend(site):
    sample = site.shown(changes={1: {"stat": PREDICTED, "freq_hz": 49}})
    assert (sample["median_hz"], sample["hz"][0], sample["rms"]) == (50.012, None, [None, [7200, 7200]])
    answer = state(site.url, "pmu=1")
    assert answer["now"]["pmus"][0]["state"] == "predicted" and answer["phasors"]["is_predicted"]


def test_currents_alone_have_a_trend_and_angles(site):
    sample = site.shown(changes={1: {"phasors": {"I1": 4, "IB": -3j}}, 2: {"phasors": {"IA": 2j}}})
    assert (sample["rms"], sample["deg"]) == ([[3, 4], [2, 2]], [0, 90])
    answer = state(site.url, "pmu=1")
    assert answer["now"]["rms_units"] == ["A", "A"]
    assert [(each["unit"], each["deg"]) for each in answer["phasors"]["channels"]] == [("A", 0), ("A", -90)]


def test_boards_without_gps_are_shown_and_their_angles_are_not_compared(site):
    sample = site.shown(changes={1: {"stat": UNLOCKED}, 2: {"stat": UNLOCKED | BY_ARRIVAL}})
    assert (sample["hz"], sample["deg"]) == ([50.012] * 2, [0, None])
    answer = state(site.url, "pmu=2")
    assert [pmu["alarms"] for pmu in answer["now"]["pmus"]] == [["unsynchronised"]] * 2
    assert [each["deg"] for each in answer["phasors"]["channels"]] == [-90, 0]


def test_pmus_alone_through_silence_and_a_restart(browser, site):
    from playwright.sync_api import expect

    with tab(browser, site.url) as page:
        status, notice, row = (
            page.locator("#status"),
            page.locator("#notice"),
            page.locator("tr[data-pmu='2']"),
        )
        expect(notice).to_have_text("Waiting for the PMUs.")
        site.pmus[2] = replace(site.pmus[2], missing=1)
        site.send_until(lambda: "Live" in status.inner_text() and "streaming" in row.inner_text())
        cells = row.locator("td").all_inner_texts()
        assert cells[:4] + cells[5:7] == ["2", MARKUP, "streaming", "50.012", "42 ms", "locked"]
        assert float(cells[4].removesuffix(" %")) < 100 and "1 missing" in cells[8]
        row.click()
        expect(page.locator("#channels td")).to_have_text(
            ["I", "5.000 A", "−80.00°", MARKUP, "7.200 kV", "10.00°"]
        )
        assert page.locator("#analogs td").all_inner_texts() == ["MW", "−1.5"]
        assert page.locator("#digitals .set span").all_inner_texts() == [MARKUP]
        assert (page.inner_text("#lead"), page.locator("#trend-rms .band").count()) == ("7.200", 2)
        assert page.locator("#phasors .phasor.current").get_attribute("transform").endswith("rotate(80)")
        assert page.locator("#x").count() == 0 and not page.locator("#grid").is_visible()
        assert page.locator("#trend-deg .series").count() == page.locator("#trend-hz .series").count() == 2

        expect(notice).to_contain_text("No data from the PMUs for")
        site.send_until(lambda: not notice.is_visible())
        site.latency_s = 15
        site.send_until(lambda: "Delayed" in status.inner_text() and "15 s old" in notice.inner_text())
        site.close()
        expect(notice).to_contain_text("tinypmu has not answered for")
        expect(status).to_contain_text("No connection")
        with closing(Site([5], port=urlsplit(site.url).port)) as other:
            other.send_until(lambda: "Live" in status.inner_text())
            expect(page.locator("#pmus button")).to_have_text(["5"])


@pytest.mark.parametrize("width, height", [(1366, 768), (360, 740)])
def test_the_grid_is_legible_on_a_laptop_and_a_phone(browser, monkeypatch, width, height):
    from playwright.sync_api import expect

    monkeypatch.setattr(feed, "_STALE_S", PATIENCE_S)  # on a busy computer, the page must stand still
    monkeypatch.setattr(health, "_HELD_S", PATIENCE_S)
    grid = load_grid("case14")
    model = MeasurementModel(full_site(grid, (2, 6, 9)), grid)
    voltage_pu, sigmas = grid.power_flow() * 1j, np.full(14, 1e-3)
    voltage_pu[7] = np.nan
    va_sigmas = np.where(np.arange(14) == 5, 1, sigmas)  # nothing tells PMU 6's clock from its angle
    flags = {2: "bad:I1 reversed:I2", 6: "drifting", 9: "drifting"}
    estimate = Estimate(0, voltage_pu, sigmas, va_sigmas, {6: 30, 9: 40}, flags)
    estimate.branch_flags, estimate.notes = {(1, 4): "open", (3, 8): "tap"}, {"open:2-5": "no current flows"}
    estimate.notes["pmu2:reversed:I2"] = "swap its leads"
    estimate.bus_flags = {1: "open:2-5", 2: "unchecked", 11: "unchecked"}
    with closing(Site(model.pmu_ids, model)) as site, tab(browser, site.url, width, height) as page:
        page.set_default_timeout(1000 * PATIENCE_S)
        site.send_until(lambda: page.inner_text("#known") == "13", estimate=estimate)
        two, six, nine = page.locator("#pmus td.alarms").all_inner_texts()
        assert "bad:I1" in two and "corrected" in nine and "drifting" in six and "corrected" not in six
        assert "reversed:I2: swap its leads" in two
        # The published solution has bus 14 at 1.036 pu and -16.04 degrees.
        label = page.locator("[data-place='14']").text_content()
        assert label == ("141.036 ∠−16.0°" if width > height else "141.036")
        assert (
            page.locator("#grid .bus.unknown").count() == 1 and page.locator("#grid .pmu.alarm").count() == 3
        )

        boxes = page.evaluate(
            "[...document.querySelectorAll('[data-place]')].map((g) => g.getBoundingClientRect().toJSON())"
        )
        touching = [
            min(a["right"], b["right"]) > max(a["left"], b["left"])
            and min(a["bottom"], b["bottom"]) > max(a["top"], b["top"]) + 1
            for a in boxes
            for b in boxes
        ]
        assert len(boxes) == sum(touching) == 14
        assert page.evaluate("document.documentElement.scrollWidth") <= width

        box = page.evaluate("document.querySelector('#grid .pmu').getBoundingClientRect().toJSON()")
        page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        expect(page.locator("#bus-detail")).to_contain_text("Bus 2: 1.0450 ± 0.0010 pu, −4.98")
        expect(page.locator("#bus-detail")).to_contain_text("open:2-5: no current flows")
        assert [
            page.locator(f"#grid {each}").count() for each in (".branch.open", ".changed", ".unchecked")
        ] == [1, 1, 2]
        listed = page.locator("#events .ongoing").all_inner_texts()
        assert any("Branch 2-5" in each and "no current flows" in each for each in listed)

        estimate = replace(estimate, branch_flags={}, notes={})
        site.send_until(lambda: "then cleared" in page.inner_text("#events"), estimate=estimate)
        expect(page.locator("#grid .branch.open")).to_have_count(0)
