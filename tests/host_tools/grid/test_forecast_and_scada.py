import pytest

from tinypmu.errors import UserError
from tinypmu.grid import load_grid
from tinypmu.grid.forecast import read_forecast
from tinypmu.grid.scada import read_scada

CASE9, CASE57 = load_grid("case9"), load_grid("case57")  # on 100 MVA; only case9 has base voltages, 345 kV
FORECAST = "time,bus,p_load_mw,q_load_mvar,sigma_percent\n20,5,80,20,\n10,5,90,30,25\n10,7,-5,0,\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "values.csv").write_text(text, encoding)
        return tmp_path / "values.csv"

    return save


def test_a_forecast_holds_until_the_next_for_its_bus(saved, capsys):
    forecast = read_forecast(saved(FORECAST), CASE9)
    assert forecast.at(0) == ()
    assert "starts 10.0 s after the phasors" in capsys.readouterr().err
    assert forecast.at(25) == ((4, 0.8 + 0.2j, None), (6, -0.05, None))
    assert forecast.at(10) == ((4, 0.9 + 0.3j, 25), (6, -0.05, None))


def test_a_spreadsheet_forecast_without_times_always_holds(saved):
    path = saved("Loads\r\n\r\nBus;P load (kW);Q load (kvar)\r\n5,0;1500,5;300\r\n", "utf-16")
    assert read_forecast(path, CASE9).at(0) == ((4, pytest.approx(0.015005 + 0.003j), None),)


@pytest.mark.parametrize("time", ["1797000000000", "11-Dec-26 14:40", "12/13/2026 14:40+00:00"])
def test_a_forecast_with_a_spreadsheets_times_units_and_percentages(saved, time):
    path = saved(f"time,bus,p_load,q_load,sigma\n-,,kW,kvar,%\n{time},5,1500 kW,300,30%\n")
    forecast, start_s = read_forecast(path, CASE9), 1_797_000_000 + 2 * 86400 * ("/" in time)
    assert forecast.at(start_s - 1) == ()
    assert forecast.at(start_s) == ((4, pytest.approx(0.015 + 0.003j), 30),)


def test_a_changed_file_is_read_again_and_a_broken_one_is_not(saved, capsys):
    forecast = read_forecast(saved(FORECAST), CASE9)

    def load_after_saving(text):
        saved(text)
        forecast.at(40)
        return forecast.at(40)[0].load_pu

    assert load_after_saving(FORECAST + "30,5,70,10,\n") == 0.7 + 0.1j
    assert load_after_saving(FORECAST + "30,5,seventy,10,\n") == 0.7 + 0.1j
    assert "line 5" in capsys.readouterr().err


def test_scada_rows_become_voltages_injections_and_flows(saved):
    path = saved("time,bus,to_bus,vm_kv,p_mw,q_mvar\n1970-01-01T00:00:05Z,5,,351.9,-90,\n6,5,4,,-30,12\n")
    voltage, injection, active, reactive = read_scada(path, CASE9).at(6)
    assert voltage == ("vm", 4, None, pytest.approx(1.02), 5)
    assert injection == ("p", 4, None, -0.9, 5)
    # Branch 4-5 is the second of nine, and bus 5 is its far end.
    assert (active, reactive) == (("p", 4, 9 + 1, -0.3, 6), ("q", 4, 9 + 1, 0.12, 6))


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (read_forecast, "bus,p_load,q_load\n5,1,1\n", "names no unit"),
        (read_forecast, "bus,p_mw,q_mvar\n5,1,1\n", "needs the columns"),
        (read_forecast, "bus,p_load_kw,q_load_kvar\n99,1,1\n", "line 2: case57 has no bus 99"),
        (read_forecast, "bus,p_load_kw,q_load_kvar\n5,1,\n", "holds no value"),
        (read_forecast, "bus,p_load_kw,q_load_kvar\n5,1,1\n5,2,1\n", "line 3: a second, different"),
        (read_forecast, "bus,p_load_kw,q_load_kvar,sigma_percent\n5,1,1,-3\n", "negative"),
        (read_forecast, "bus,p_load_kw,q_load_kvar,sigma\n5,1,1,0.3\n", "sigma names no unit"),
        (read_forecast, "date,bus,p_load_kw,q_load_kvar\n2026-12-21,5,1,1\n", "column 'date'"),
        (read_forecast, "bus,p_load_kw,q_load_kvar\n", "no values"),
        (read_scada, "bus,vm_pu\n5,1\n", "no column time"),
        (read_scada, "time,bus,vm_pu\n0,5,138\n", "check the column's unit"),
        (read_scada, "time,bus,vm_kv\n0,5,138\n", "no base voltage"),
        (read_scada, "time,bus,to_bus,p_mw\n0,5,40,1\n", "no branch in service"),
        (read_scada, "time,bus,to_bus,p_mw\n0,4,18,1\n", "reached by 2 branches"),
        (read_scada, "time,bus,to_bus,circuit,p_mw\n0,4,18,3,1\n", "not among the 2"),
        (read_scada, "time,bus,far_bus,p_mw\n0,4,5,1\n", "column 'far_bus'"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(saved, read, text, words):
    with pytest.raises(UserError, match=words):
        read(saved(text), CASE57)
