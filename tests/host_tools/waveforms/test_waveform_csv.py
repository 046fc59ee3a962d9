import re
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from recorded import START_S, assert_true, csv_text, replayed, save, times, waves
from tinypmu.errors import UserError

CLEAN = csv_text()
BODY = CLEAN.partition("\n")[2]
LINES = CLEAN.splitlines(keepends=True)
RIGOL = "X,CH1,CH2,CH3,Start,Increment,\nSequence,Volt,Volt,Volt,0.000000e+00,4.16666667e-04"
TEKTRONIX = "Model,MSO54\nFirmware Version,1.2\n\nSample Interval,4.1667e-04,,\nRecord Length,720\n\n"


def iso(zone):
    return lambda time_s: (datetime.fromtimestamp(START_S, zone) + timedelta(seconds=time_s)).isoformat()


SAME_RECORDING = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": csv_text(header="Time (µs),VA,VB,VC", stamp=lambda t: f"{t * 1e6:.3f}").encode("cp1252"),
    "cp1251": ("Осциллограмма\ntime,Ua (В),Ub (В),Uc (В)\n" + BODY).encode("cp1251"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "spaces": CLEAN.replace(",", "   "),
    "numpy's header": "# " + CLEAN,
    "letter case": " Time , Va , VB , vC\n" + BODY,
    "other order": csv_text(values=waves(times())[:, ::-1], header="time,vc,vb,va"),
    "units in brackets": csv_text(header="t [s],va [V],vb [V],vc [V]"),
    "millivolts": csv_text(values=1000 * waves(times()), header="time_s,va_mV,vb_mV,vc_mV"),
    "milliseconds": csv_text(header="Time (ms),U1,U2,U3", stamp=lambda t: f"{t * 1e3:.6f}"),
    "row of units": csv_text(
        header="Time,Channel A,Channel B,Channel C\n(ms),(V),(V),(V)\n", stamp=lambda t: f"{t * 1e3:.6f}"
    ),
    "row of no units": csv_text(header="time,va,vb,vc\n-,-,-,-"),
    "Tektronix": TEKTRONIX + "TIME,CH1,CH2,CH3\n" + BODY,
    "Keysight": "x-axis,1,2,3\nsecond,Volt,Volt,Volt\n" + BODY,
    "Rigol": csv_text(header=RIGOL, stamp=lambda t: str(round(t * 2400))),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n", 9) + ",,,\n\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "header repeated": "".join([*LINES[:300], LINES[0], *LINES[300:]]),
    "row repeated": "".join([*LINES[:300], *LINES[299:]]),
    "last row cut": CLEAN[:-20],
    "pandas' index": "".join(f"{n - 1 if n else ''},{line}" for n, line in enumerate(LINES)),
    "six decimals": csv_text(stamp="{:.6f}".format),
    "four decimals": csv_text(stamp="{:.4f}".format),
}


@pytest.mark.parametrize("form", SAME_RECORDING)
def test_each_way_to_save_gives_the_truth(tmp_path, form):
    tve = 2e-3 if form == "four decimals" else 2e-4
    assert_true(replayed(save(tmp_path, SAME_RECORDING[form]))[0], least=12, tve=tve)


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("time", lambda t: f"{START_S + t:.6f}"),
        ("time_ms", lambda t: f"{(START_S + t) * 1e3:.3f}"),
        ("time_ns", lambda t: str(START_S * 10**9 + round(t * 1e9))),
        ("time", lambda t: f"{(START_S + t) * 1e3:.3f}"),
        ("time", lambda t: str(START_S * 10**9 + round(t * 1e9))),
        ("time (dd/mm/yyyy)", lambda t: f"11/12/2026 14:40:{t:09.6f}"),
        ("time", lambda t: f"11 Dec 2026 2:40:{t:09.6f} PM"),
        ("Date,Time", lambda t: f"2026-12-11,14:40:{t:09.6f}"),
        ("Timestamp", iso(UTC)),
        ("time", iso(timezone(timedelta(hours=-5.5)))),
        ("time", lambda t: iso(UTC)(t).replace("T", " ").removesuffix("+00:00")),
    ],
)
def test_absolute_times(tmp_path, header, stamp):
    assert_true(
        replayed(save(tmp_path, csv_text(header=f"{header},va,vb,vc", stamp=stamp)))[0], START_S, tve=3e-4
    )


def test_six_significant_digits_of_time(tmp_path):
    reports, _ = replayed(save(tmp_path, csv_text(times(2400, 12), stamp="{:g}".format)))
    assert_true(reports, least=590)


def test_an_oscilloscopes_negative_times_and_high_rate(tmp_path):
    time_s = times(250_000, 0.12) - 0.06
    reports, _ = replayed(save(tmp_path, csv_text(time_s)))
    assert_true(reports, least=3)
    assert reports[0].time_s < 0


def test_rate_in_place_of_a_time_column(tmp_path):
    path = save(tmp_path, csv_text(header="va,vb,vc", stamp=None))
    with pytest.raises(UserError, match="no time column.*--rate"):
        replayed(path)
    assert_true(replayed(path, rate_hz=2400)[0])


def test_rate_rescues_times_that_a_spreadsheet_rounded(tmp_path):
    path = save(tmp_path, csv_text(stamp=lambda t: f"{START_S + t:.2f}"))
    with pytest.raises(UserError, match="line 3: .*more digits, or pass --rate"):
        replayed(path)
    assert_true(replayed(path, rate_hz=2400)[0], START_S)


@pytest.mark.parametrize("written_as", ["absent rows", "empty cells", "overrange", "infinity"])
def test_lost_samples(tmp_path, written_as):
    time_s = times(4800, 0.5)
    values, lost = waves(time_s), np.random.default_rng(2).random(len(time_s)) < 0.3
    values[lost] = {"overrange": 9.9e37, "infinity": -np.inf}.get(written_as, np.nan)
    rows = ~lost if written_as == "absent rows" else slice(None)
    reports, notes = replayed(save(tmp_path, csv_text(time_s[rows], values[rows])))
    assert_true(reports, least=13)  # the firmware may take ten cycles to lock
    assert f"4800 samples/s, {lost.mean():.0%}" in re.sub(r"\.\d%", "%", notes)


def test_a_long_gap_is_reported_invalid(tmp_path):
    reports, _ = replayed(save(tmp_path, csv_text(np.concatenate([times(), 2 + times()]))))
    assert_true(reports, least=22, tve=1e-2)
    in_gap = [report for report in reports if 0.41 < report.time_s < 1.99]
    assert len(in_gap) == 79 and not any(report.valid for report in in_gap)


@pytest.mark.parametrize("names", ["gamma_a,gamma_b,gamma_c", "Gamma"])
def test_gamma(tmp_path, names):
    time_s = times(seconds=0.5)
    gamma = np.random.default_rng(3).random((len(time_s), names.count(",") + 1)).round(4)
    text = csv_text(time_s, np.hstack([waves(time_s) * gamma, gamma]), f"time,va,vb,vc,{names}")
    assert_true(replayed(save(tmp_path, text))[0], least=13, tve=1e-3)  # the target under fading


def test_raw_counts_of_a_unipolar_converter(tmp_path):
    reports, notes = replayed(save(tmp_path, csv_text(values=waves(times()) + 2048)))
    assert_true(reports)
    assert "offset of about 2048" in notes


def test_an_empty_phase_is_named(tmp_path):
    reports, notes = replayed(save(tmp_path, csv_text(values=waves(times()) * [1, np.nan, 1])))
    assert not any(report.valid for report in reports)
    assert "vb: no samples" in notes


def test_rate_gets_past_an_unreadable_time(tmp_path):
    reports, notes = replayed(save(tmp_path, csv_text(stamp=lambda _: "01/02/2026 10:00")), rate_hz=2400)
    assert_true(reports)
    assert "count from zero" in notes


def test_uneven_sampling_is_interpolated(tmp_path):
    time_s = times() + np.random.default_rng(4).uniform(0, 0.3 / 2400, 720)
    assert_true(replayed(save(tmp_path, csv_text(time_s)))[0])


def test_currents_go_through_with_their_unit(tmp_path):
    values = np.hstack([waves(times()), waves(times(), rms=1.5, angle=0.2)])
    reports, _ = replayed(save(tmp_path, csv_text(values=values, header="time,va,vb,vc,ia_kA,ib_kA,ic_kA")))
    assert_true(reports, channel="I1", rms=1500, angle=0.2)


def test_empty_currents_do_not_spoil_the_voltages(tmp_path):
    reports, notes = replayed(save(tmp_path, "time,va,vb,vc,ia,ib,ic\n" + BODY.replace("\n", ",,,\n")))
    assert_true(reports, least=12)
    assert "leaving out ia,ib,ic" in notes


@pytest.mark.parametrize(("hz", "nominal_hz"), [(46, None), (59.7, None), (64, None), (54.5, 50)])
def test_the_nominal_frequency_comes_from_the_signal(tmp_path, hz, nominal_hz):
    path = save(tmp_path, csv_text(values=waves(times(), hz=hz)))
    assert_true(replayed(path, nominal_hz=nominal_hz)[0], hz=hz, tve=2e-3, least=8)


@pytest.mark.parametrize(
    ("mix", "words"),
    [([[1, 0, 0], [0, 0, 1], [0, 1, 0]], "order is reversed"), (np.diag([1, -1, 1]), "B looks inverted")],
)
def test_wiring_faults_are_named(tmp_path, mix, words):
    assert words in replayed(save(tmp_path, csv_text(values=waves(times()) @ mix)))[1]


def test_reversed_currents_and_unused_columns_are_named(tmp_path):
    volts = waves(times())
    values = np.hstack([volts, volts[:, [0, 2, 1]] / 10, volts[:, :1] * 0 + 21])
    notes = replayed(save(tmp_path, csv_text(values=values, header="time,va,vb,vc,ia,ib,ic,temperature")))[1]
    assert "order of ia,ib,ic is reversed" in notes and "leaving out temperature" in notes


def test_a_misspelt_gamma_is_refused_and_an_absent_one_is_named(tmp_path):
    values = np.hstack([waves(times()) / [2, 1, 1], np.full((720, 1), 0.5)])
    reports, notes = replayed(save(tmp_path, csv_text(values=values, header="time,va,vb,vc,gamma_a")))
    assert "no gamma_b or gamma_c" in notes and abs(reports[-1].phasors["VA"]) == pytest.approx(230, rel=0.01)
    with pytest.raises(UserError, match="'gama' looks like a misspelt gamma"):
        replayed(save(tmp_path, csv_text(values=values, header="time,va,vb,vc,gama")))


@pytest.mark.parametrize("rms", [0, 1])
def test_silence_and_noise_are_no_signal(tmp_path, rms):
    reports, notes = replayed(
        save(tmp_path, csv_text(values=np.random.default_rng(5).normal(0, rms, (720, 3))))
    )
    assert reports and not any(report.valid for report in reports)
    assert "no signal" in notes


def test_a_channel_without_a_sine_sets_its_own_floor(tmp_path):
    """A value that a relay computes twice a cycle is smooth enough for the firmware to take it for one."""
    noise = np.random.default_rng(2).normal(0, 1, (12_000, 2))
    noise[:, 1] = noise[::12, 1].repeat(12)
    reports, notes = replayed(save(tmp_path, csv_text(times(1200, 10), noise, "time,va,ia")))
    assert reports and not any(report.valid for report in reports)
    assert "no signal" in notes


@pytest.mark.parametrize("hz", [49.3, 60])
def test_a_rectifiers_currents_are_found_by_their_signals(tmp_path, hz):
    volts = waves(times(9600), hz)
    pulses = np.sign(volts) * (np.abs(volts) - 0.97 * volts.max()).clip(0)  # 160 % distortion
    text = csv_text(times(9600), np.hstack([volts, pulses]), "time,va,vb,vc,p (A),q (A),r (A)")
    reports, notes = replayed(save(tmp_path, text))
    cycles = pulses[: round(10 * 9600 / hz), 0]
    fundamental = abs(np.fft.rfft(cycles)[10]) / len(cycles) * 2**0.5
    assert fundamental < 0.6 * cycles.std() and "currents are p,q,r" in notes
    assert abs(reports[-1].phasors["I1"]) == pytest.approx(fundamental, rel=0.02)


REFUSED = {
    "is empty": "",
    "no header row": BODY,
    "no samples": LINES[0],
    "too short": "".join(LINES[:60]),
    "workbook": b"PK\x03\x04" + bytes(99),
    "table of phasors": "time,pmu,channel,magnitude,angle_deg\n0,1,V1,230,0\n0,1,VA,230,0\n",
    "2.4 Hz.*time_ms": csv_text(stamp=lambda t: f"{t * 1e3:.6f}"),
    "too large for seconds": csv_text(stamp=lambda t: f"{(START_S + t) * 1e7:.0f}"),
    "0.1 Hz.*export the waveforms": csv_text(stamp=lambda t: f"{START_S + t * 24_000:.0f}"),
    "in 'min'": "time (min),va,vb,vc\n" + BODY,
    "day or the month first": csv_text(stamp=lambda t: f"01/02/2026 10:00:{t:09.6f}"),
    "line 2: 8 cells.*decimal commas": CLEAN.replace(".", ","),
    "line 301: 'oops' in column 'vb'": "".join([*LINES[:300], "0.1246,1,oops,3\n", *LINES[301:]]),
    "line 722: the time goes backwards": CLEAN + BODY,
    "line 2: gamma lies outside": "time,va,vb,vc,gamma_a\n" + BODY.replace("\n", ",80\n"),
    "2 columns named time": "time,va,vb,vc,Time\n" + BODY.replace("\n", ",1\n"),
    "near 55 Hz": csv_text(values=waves(times(), hz=55)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_not_certain_is_refused_with_its_cause(tmp_path, words):
    with pytest.raises(UserError, match=words):
        replayed(save(tmp_path, REFUSED[words]))
