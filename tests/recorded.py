"""Recordings of a signal whose phasors are known, and checks of reports against that truth."""

import numpy as np

from tinypmu.waveforms.replay import Options, Replay

VOLTS, HZ, ANGLE = 230.0, 50.2, 0.7
START_S = 1_797_000_000
START = "11/12/2026,14:40:00.000000"
SAMPLE_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
VOLTS_PER_COUNT = 0.0125


def waves(time_s, hz=HZ, rms=VOLTS, angle=ANGLE):
    """`time_s` may have a column for each phase."""
    time_s = time_s.reshape(len(time_s), -1)
    return rms * np.sqrt(2) * np.cos(2 * np.pi * hz * time_s + angle - 2 * np.pi / 3 * np.arange(3))


def times(rate_hz=2400, seconds=0.3):
    return np.arange(round(rate_hz * seconds)) / rate_hz


def csv_text(time_s=None, values=None, header="time,va,vb,vc", stamp="{:.9f}".format):
    time_s = times() if time_s is None else time_s
    values = waves(time_s) if values is None else values
    rows = (
        ",".join([*([stamp(t)] if stamp else []), *(f"{value:.4f}".replace("nan", "") for value in row)])
        for t, row in zip(time_s.tolist(), values.tolist(), strict=True)
    )
    return "\n".join([header, *rows, ""])


def save(folder, content, name="wave.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def comtrade_parts(
    time_s=None,
    values=None,
    *,
    form="BINARY",
    revision=1999,
    rates=None,
    stamps=None,
    numbers=None,
    names=("VA", "VB", "VC"),
    skews_us=(0, 0, 0),
    start=START,
    tail=("1",),
):
    """The configuration's text and the data's bytes. There are 17 status channels, to need two words."""
    time_s = times() if time_s is None else time_s
    counts = np.rint((waves(time_s) if values is None else values) / VOLTS_PER_COUNT)
    rates = [(2400, len(time_s))] if rates is None else rates
    stamps = np.rint(time_s * 1e6) if stamps is None else stamps
    numbers = np.arange(len(time_s)) + 1 if numbers is None else numbers
    old = revision == 1991
    lines = ["Station,Recorder" + ("" if old else f",{revision}"), "20,3A,17D"]
    for number, (name, skew_us) in enumerate(zip(names, skews_us, strict=True), 1):
        scale = f"kV,{VOLTS_PER_COUNT / 1000},0,{skew_us},-32767,32767"
        lines.append(f"{number},{name},,,{scale}" + ("" if old else ",11000,110,S"))
    lines += [f"{n},Trip {n}{'' if old else ',,'},0" for n in range(1, 18)]
    lines += ["50", str(len(rates) if rates[0][0] else 0), *(f"{hz},{last}" for hz, last in rates)]
    lines += [start, start, form, *([] if old else tail), ""]
    if form == "ASCII":
        rows = np.column_stack([numbers, stamps, np.nan_to_num(counts, nan=99999)]).astype(int)
        data = "".join(",".join(map(str, row)) + ",0" * 17 + "\r\n" for row in rows.tolist()).encode()
    else:
        missing = {"BINARY": -(2**15), "BINARY32": -(2**31), "FLOAT32": np.nan}[form]
        layout = [("n", "<u4"), ("t", "<u4"), ("v", SAMPLE_TYPES[form], 3), ("s", "<u2", 2)]
        records = np.zeros(len(time_s), layout)
        records["n"], records["t"], records["v"] = numbers, stamps, np.nan_to_num(counts, nan=missing)
        data = records.tobytes()
    return "\r\n".join(lines), data


def save_comtrade(folder, config, data):
    save(folder, data, "wave.dat")
    return save(folder, config, "wave.cfg")


def combined(config, data, form):
    size = "" if form == "ASCII" else f": {len(data)}"
    sections = f"--- file type: CFG ---\r\n{config}--- file type: INF ---\r\n--- file type: HDR ---\r\n"
    return f"{sections}--- file type: DAT {form}{size} ---\r\n".encode() + data


def replayed(path, **options):
    """The reports, and the notes as one text."""
    notes = []
    return list(Replay(path, Options(**options), notes.append).reports()), "\n".join(notes)


def assert_true(reports, start_s=0, *, least=10, tve=2e-4, hz=HZ, rms=VOLTS, angle=ANGLE, channel="V1"):
    """Every valid report gives the phasor that `waves` was made from."""
    valid = [report for report in reports if report.valid]
    assert len(valid) >= least
    nominal_hz = 50 if hz < 55 else 60
    for report in valid:
        truth = rms * np.exp(1j * (angle + 2 * np.pi * (hz - nominal_hz) * (report.time_s - start_s)))
        assert abs(report.phasors[channel] / truth - 1) < tve, report
    assert abs(np.mean([report.freq_hz for report in valid]) - hz) < 0.005
