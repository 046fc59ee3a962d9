"""Grid files that we do not read: what each is, and how to convert it."""

import re
from pathlib import Path

from tinypmu.errors import UserError
from tinypmu.tables.text import guess_encoding

_HEAD_BYTES = 1 << 16
_OURS = "MATPOWER .m, pandapower .json or OpenDSS .dss"
_BY_PANDAPOWER = "load it with pandapower.{}, and save it with pandapower.to_json"
_BY_MATPOWER = "load it with MATPOWER's {}, and save it as .m with savecase"
_AS_RAW = "save it as a PSS/E .raw, and convert that with MATPOWER's psse2mpc"
_AS_OPENDSS = "convert it to OpenDSS .dss, as NREL's DiTTo does"

# What it is, its suffixes, a pattern for its first text, and the remedy. The first match counts.
_KINDS = [
    ("a PSS/E RAWX case", ".rawx", r'"caseid"\s*:', _AS_RAW),
    (
        "power-grid-model JSON",
        "",
        r'^\s*\{(?=.*"(u_rated|from_node|is_batch)")',
        f"give the {_OURS} file that it was made from",
    ),
    (
        "PowerModels JSON",
        "",
        r'^\s*\{(?=.*"(br_x|bus_i|per_unit)")',
        "save it with PowerModels.export_matpower",
    ),
    ("GeoJSON, which has no impedances", ".geojson", r'"FeatureCollection"', f"give a {_OURS} file"),
    (
        "a PowSyBl network",
        ".xiidm .jiidm .biidm .iidm",
        r'schema/iidm|"voltageLevels"\s*:',
        _BY_PANDAPOWER.format("converter.pypowsybl"),
    ),
    ("CIM or CGMES", ".rdf .cim", r"iec\.ch/TC57|xmlns:cim", _BY_PANDAPOWER.format("converter.cim")),
    ("an IEEE Common Data Format case", ".cdf .cf", r"BUS DATA FOLLOWS", _BY_MATPOWER.format("cdf2mpc")),
    (
        "a PSS/E case",
        ".raw",
        r"^\s*(@!IC|[01]\s*,\s*[\d.]+\s*,\s*[23]\d\b)|END OF BUS DATA",
        _BY_MATPOWER.format("psse2mpc"),
    ),
    ("a PSS/E saved case", ".sav", "", _AS_RAW),
    ("a PSLF case", ".epc", "", _AS_RAW),
    ("a PowerWorld case", ".pwb .aux", "", _AS_RAW),
    ("a UCTE-DEF case", ".uct .ucte", r"^##C \d{4}\.", _BY_PANDAPOWER.format("converter.ucte")),
    (
        "a PowerFactory project",
        ".pfd .dgs",
        r"^\$\$General;",
        _BY_PANDAPOWER.format("converter.powerfactory"),
    ),
    ("a GridLAB-D model", ".glm", "", _AS_OPENDSS),
    ("a CYME or Synergi model", ".sxst .mdb", "", _AS_OPENDSS),
    ("a MATLAB data file", ".mat", r"^MATLAB \d\.\d MAT-file", _BY_MATPOWER.format("loadcase")),
    (
        "a PYPOWER case",
        ".py",
        "",
        "load it with pandapower.converter.pypower, and save it with pandapower.to_json",
    ),
    ("a spreadsheet", ".xlsx", "", "if pandapower wrote it, " + _BY_PANDAPOWER.format("from_excel")),
    ("a Python pickle", ".p .pkl .pickle", "", "if it is your own, " + _BY_PANDAPOWER.format("from_pickle")),
    ("a PyPSA network", ".nc .h5", "", f"give a {_OURS} file"),
    (
        "an archive",
        ".zip .gz .7z",
        r"^PK\x03\x04",
        "unpack it, or if it is CGMES, " + _BY_PANDAPOWER.format("converter.cim"),
    ),
    ("a site file", ".toml", "", "give the grid that its first lines name"),
]
_OUR_OWN = re.compile(
    r'"pandapowerNet"|"_module"\s*:|mpc\.|^\s*function\b|^\s*(new|redirect|compile|clear)\b', re.I | re.M
)


def refuse_foreign(path: Path, has_reader: bool) -> None:
    """Raise for a file of a kind that we know and do not read, or whose name gives it no reader."""
    with path.open("rb") as file:
        content = file.read(_HEAD_BYTES)
    head = content.decode(guess_encoding(content), "replace").lstrip("\ufeff")
    if has_reader and _OUR_OWN.search(head):
        return
    by_name = [kind for kind in _KINDS if path.suffix.lower() in kind[1].split()]
    by_content = [kind for kind in _KINDS if kind[2] and re.search(kind[2], head, re.DOTALL)]
    for what, _, _, remedy in by_name or by_content:
        raise UserError(f"{path} is {what}, which tinypmu does not read as a grid; {remedy}")
    if not has_reader:
        raise UserError(f"{path} is not a grid file; give {_OURS}")
