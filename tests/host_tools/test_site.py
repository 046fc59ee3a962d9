import pytest

from tinypmu.errors import UserError
from tinypmu.estimators import make_estimator
from tinypmu.site import Channel, load_site

SITE = """\
grid = "case9"
nominal_hz = 50
[[pmu]]
id = 7
bus = 4
currents = { I1 = 5 }
sigma_pu = 0.002
"""


def saved(folder, text, encoding="utf-8"):
    (folder / "site.toml").write_bytes(text.encode(encoding))
    return folder / "site.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_marks_and_line_ends_change_nothing(tmp_path, encoding, line_end):
    site = load_site(saved(tmp_path, SITE.replace("\n", line_end), encoding))
    assert (site.grid, site.nominal_hz, site.units) == ("case9", 50, "si")
    (pmu,) = site.pmus
    assert (pmu.id, pmu.sigma_pu) == (7, 0.002)
    assert pmu.channels == (Channel("V1", "voltage", "4"), Channel("I1", "current", "4", "5"))


def test_paths_are_relative_to_the_site_file(tmp_path):
    assert load_site(saved(tmp_path, SITE.replace("case9", "my.m"))).grid == str(tmp_path / "my.m")


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("nominal_hz", "nominal_Hz", "'nominal_Hz'; did you mean nominal_hz"),
        ("currents", "curents", "PMU 7: unknown key 'curents'; did you mean currents"),
        ("sigma_pu = 0.002", 'units = "pu"', "move it above the first"),
        ("[[pmu]]", "[pmu]", "double brackets"),
        ("id = 7", "", "id is missing"),
        ("id = 7", "id = 7 7", "line 4"),
        ("0.002", "0", "above zero"),
        ("= 50", "= 55", "give 50 or 60"),
        ("0.002", "0.002\n[[pmu]]\nid = 7", "two PMUs have id 7"),
        ("I1", "V1", "V1 is used twice"),
        ("bus = 4", "", "bus is missing"),
        ("bus = 4", "bus = 40", "no bus 40; its buses are 1, 2"),
        ("I1 = 5", "I1 = 2", "its branches lead to 1, 5, 9"),
        ("I1 = 5", "I1 = { to = 5, circuit = 2 }", "only 1 in service"),
        ('grid = "case9"', "", "names no grid"),
        ("case9", "case8", "no grid called case8"),
        ("case9", "absent.m", "does not exist"),
        ("case9", "case14", "no base voltage"),
        ("0.002", "0.002\n[joint]\nbrige_s = 1", "did you mean bridge_s"),
        ("0.002", "0.002\n[joint]\nscreen = 1", "true or false"),
    ],
)
def test_a_fault_gets_one_line_with_cause_and_remedy(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message) as error:
        make_estimator(load_site(saved(tmp_path, SITE.replace(old, new))))
    assert "\n" not in str(error.value)
    assert "; " in str(error.value)


def test_volts_and_amperes_are_on_the_line_to_neutral_base(tmp_path):
    model = make_estimator(load_site(saved(tmp_path, SITE)), "wls").model
    assert model.row_base == pytest.approx([199_185.8, 167.348], rel=1e-5)  # 345 kV, 100 MVA
    site = load_site(saved(tmp_path, "base_kv = 138\n" + SITE.replace("case9", "case14")))
    assert make_estimator(site, "wls").model.row_base[0] == pytest.approx(79_674.3)


def test_unlike_parallel_branches_must_be_told_apart(tmp_path):
    text = 'units = "pu"\n' + SITE.replace("case9", "case57")
    with pytest.raises(UserError, match="circuit = 1"):
        make_estimator(load_site(saved(tmp_path, text.replace("I1 = 5", "I1 = 18"))))
    site = load_site(saved(tmp_path, text.replace("I1 = 5", "I1 = { to = 18, circuit = 2 }")))
    assert make_estimator(site, "wls").model.h[1, 17] == pytest.approx(-1 / 0.43j / 0.978)
