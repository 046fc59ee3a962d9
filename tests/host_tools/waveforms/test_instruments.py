"""Text laid out as LabVIEW, Simulink and oscilloscopes lay it out. In these templates a bar parts cells."""

import numpy as np
import pytest

from recorded import VOLTS, assert_true, csv_text, replayed, save, times, waves

TIME_S = times(2000, 0.2)


def rows(template, time_s=TIME_S, side=()):
    settings = [*side, *["||"] * len(time_s)]
    return "".join(
        template.format(*values, t=t, side=setting) + "\n"
        for t, values, setting in zip(time_s, waves(time_s).round(3), settings, strict=False)
    )


def labview(columns, units="Volts|Volts|Volts", step="0.000500", start="0.0E+0"):
    return (
        f"Channels|3|||\nSamples|400|400|400|\nDate|2026/12/11|2026/12/11|2026/12/11|\nY_Unit_Label|{units}|\n"
        f"X0|{start}|{start}|{start}|\nDelta_X|{step}|{step}|{step}|\n***End_of_Header***|||\n{columns}|Comment\n"
    )


LABVIEW = "LabVIEW Measurement|\nWriter_Version|2\nMulti_Headings|Yes\n***End_of_Header***|\n|\n"
INPUTS = "X_Value|Voltage|Voltage_0|Voltage_1"
TEKTRONIX = ["Record Length|400|Points", "Sample Interval|5.0e-04|s", "||", "Vertical Units|V|"]
LAYOUTS = {
    "LabVIEW": LABVIEW + labview(INPUTS) + rows("{t:.6f}|{}|{}|{}").replace("\n", "|a remark\n", 1),
    "LabVIEW without times": LABVIEW + labview(INPUTS) + rows("|{}|{}|{}"),
    "LabVIEW, times for each": LABVIEW
    + labview("X_Value|ai0|X_Value|ai1|X_Value|ai2", "Volts||Volts||Volts|")
    + rows("{t:.6f}|{}|{t:.6f}|{}|{t:.6f}|{}"),
    "LabVIEW in segments": LABVIEW
    + "|\n".join(labview(INPUTS) + rows("|{}|{}|{}", part) for part in np.split(TIME_S, 4)),
    "LabVIEW, interval rounded": LABVIEW
    + labview(INPUTS, step="0.000167")
    + rows("|{}|{}|{}", times(6000, 0.2)),
    "Simulink": "Time|Vabc(1)|Vabc(2)|Vabc(3)\n" + rows("{t}|{}|{}|{}"),
    "MATLAB timetable": "Time|Vabc_1|Vabc_2|Vabc_3\n" + rows("{t} sec|{}|{}|{}"),
    "SPICE": "time|V(a)|V(b)|V(c)\n" + rows("{t:e}|{}|{}|{}"),
    "Tektronix, settings beside": rows("|".join(["{side}|{t:.6f}|{}|"] * 3), TIME_S - 0.1, TEKTRONIX),
    "Tektronix, settings above": "Model|MSO\nRecord Length|400||Record Length|400||Record Length|400\n"
    "Vertical Units|V||Vertical Units|V||Vertical Units|V\n\nTIME|CH1|CH2|CH3\n" + rows("{t:e}|{}|{}|{}"),
    "PicoScope, once over range": "Time|Channel A|Channel B|Channel C\n(s)|(V)|(V)|(V)\n\n"
    + rows("{t:.6f}|{}|{}|{}")
    + "0.200000|∞|-∞|0\n",
    "Siglent": "Record Length|Analog:400\nSample Interval|CH1:0.0005|CH2:0.0005|CH3:0.0005\n"
    "Vertical Units|CH1:V|CH2:V|CH3:V|\nSource|CH1|CH2|CH3\nSecond|Volt|Volt|Volt\n"
    + rows("{t:.6f}|{}|{}|{}"),
    "Rigol, time base among the names": "CH1V|CH2V|CH3V|t0 =-1e-01s| tInc = 5e-04|\n"
    + rows("{}|{}|{}||", TIME_S - 0.1),
    "Rohde & Schwarz": "in s|C1 in V|C2 in V|C3 in V\n" + rows("{t:E}|{}|{}|{}"),
    "Yokogawa": '"Model"|"DL"\n"TraceName"|"U1"|"U2"|"U3"\n"BlockSize"|400|400|400\n"VUnit"|"V"|"V"|"V"\n'
    '"HResolution"|5.0E-04|5.0E-04|5.0E-04\n"HOffset"|-1.0E-01|-1.0E-01|-1.0E-01\n"HUnit"|"s"|"s"|"s"\n\n'
    + rows("|{}|{}|{}", TIME_S - 0.1),
    "a logger's rate": "Sample rate|2 kHz\n\nva|vb|vc\n" + rows("{}|{}|{}"),
}
WAYS = {
    "commas": lambda text: text.replace("|", ","),
    "tabs, UTF-16, CR LF": lambda text: text.replace("|", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons, decimal commas, CR": lambda text: (
        text.replace("|", ";").replace(".", ",").replace("\n", "\r")
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_truth_however_it_is_saved(tmp_path, layout, way):
    reports, notes = replayed(save(tmp_path, WAYS[way](LAYOUTS[layout])))
    assert_true(reports, least=7)
    assert "leaving out" not in notes and "not volts" not in notes


def test_units_come_from_the_settings(tmp_path):
    text = LABVIEW + labview("X_Value|ai0|ai1|ai2", "kV|Amps|Celsius") + rows("|{}|{}|{}")
    reports, _ = replayed(save(tmp_path, text.replace("|", "\t")))
    assert_true(reports, least=7, channel="VA", rms=1000 * VOLTS)
    assert list(reports[0].phasors) == ["VA", "IA"]


@pytest.mark.parametrize(
    ("layout", "words"),
    [("LabVIEW in segments", "without gaps"), ("LabVIEW, interval rounded", "taking 6000")],
)
def test_what_is_assumed_of_the_time_is_said(tmp_path, layout, words):
    assert words in replayed(save(tmp_path, WAYS["commas"](LAYOUTS[layout])))[1]


EVENT_S = np.cumsum(1e-9 * 3.0 ** np.arange(11))
SOLVED_S = {
    "longest step, with events": np.unique(np.concatenate([EVENT_S, times(5000), 0.1 + EVENT_S])),
    "an event written twice": np.sort(np.concatenate([times(5000), [0.1], 0.2 + EVENT_S])),
    "any step": np.cumsum(10 ** np.random.default_rng(0).uniform(-6, -3.4, 4500)),
}


@pytest.mark.parametrize("steps", SOLVED_S)
def test_a_variable_step_solver(tmp_path, steps):
    values = waves(SOLVED_S[steps])
    values[1:][np.diff(SOLVED_S[steps]) == 0] += 1
    reports, notes = replayed(save(tmp_path, csv_text(SOLVED_S[steps], values, stamp="{:.15g}".format)))
    assert_true(reports, least=11)
    assert "uneven steps" in notes and "lost" not in notes
