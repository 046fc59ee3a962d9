import numpy as np
import pytest

from recorded import HZ, VOLTS, csv_text, save, times, waves
from tinypmu.views.plot import Plot
from tinypmu.waveforms.replay import Options, Replay


def test_the_panels_show_the_signal_a_spike_and_the_gap(tmp_path):
    time_s = np.concatenate([times(2400, 2), 3 + times(2400, 1)])
    values = waves(time_s)
    values[0, 1] = 600
    run = Replay(save(tmp_path, csv_text(time_s, values)), Options(), print)
    plot = Plot("$母^$", run.wiring, run.span_s, run.report_rate)
    for report in run.reports(plot.add_samples):
        plot.add_report(report)

    wave, magnitude, angle, frequency, gaps = plot.draw().axes
    assert np.nanmax(wave.lines[1].get_ydata()) == 600
    assert np.nanmedian(magnitude.lines[-1].get_ydata()) == pytest.approx(VOLTS, rel=1e-3)
    assert np.nanmedian(frequency.lines[0].get_ydata()) == pytest.approx(HZ, abs=1e-3)
    at_s, degrees = angle.lines[0].get_data()
    assert degrees[np.isclose(at_s, 1)] == pytest.approx(np.degrees(0.7) + 360 * (HZ - 50), abs=0.1)
    assert np.isnan(degrees[(at_s > 2.15) & (at_s < 3)]).all()
    lost_percent, edges_s, _ = gaps.patches[0].get_data()
    assert edges_s[:-1][lost_percent > 50][[0, -1]] == pytest.approx([2, 3], abs=0.01)


@pytest.mark.parametrize(("names", "labels"), [("v", ["VA"]), ("ia,ib,ic", ["IA", "IB", "IC", "I1"])])
def test_one_phase_and_currents_alone(tmp_path, names, labels):
    values = waves(times())[:, : names.count(",") + 1]
    run = Replay(save(tmp_path, csv_text(values=values, header=f"time,{names}")), Options(), print)
    plot = Plot("", run.wiring, run.span_s, run.report_rate)
    for report in run.reports(plot.add_samples):
        plot.add_report(report)
    _, magnitude, _, frequency, _ = plot.draw().axes
    assert [line.get_label() for line in magnitude.lines] == labels
    assert ("(A RMS)" in magnitude.get_ylabel()) == (names != "v")
    assert np.nanmedian(magnitude.lines[-1].get_ydata()) == pytest.approx(VOLTS, rel=1e-3)
    assert np.nanmedian(frequency.lines[0].get_ydata()) == pytest.approx(HZ, abs=1e-3)
