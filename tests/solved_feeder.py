"""A feeder as OpenDSS itself solves it, in volts and amperes: truth that owes nothing to our model."""

from collections import defaultdict

import numpy as np
import pytest

SMALL_FEEDER = """\
new circuit.small basekv=12.47 bus1=head mvasc3=200 mvasc1=200
new linecode.three nphases=3 units=km rmatrix=(.35|.1 .34|.1 .09 .36) xmatrix=(.7|.3 .72|.26 .24 .71)
new line.a bus1=head bus2=mid linecode=three length=2 units=km
new line.b bus1=mid bus2=end linecode=three length=3 units=km
new line.c bus1=mid.2 bus2=spur.2 phases=1 r1=.8 x1=.5 r0=.8 x0=.5 length=1 units=km
new load.a bus1=end.1 phases=1 kv=7.2 kw=500 kvar=200
new load.b bus1=end.2 phases=1 kv=7.2 kw=200 kvar=50
new load.c bus1=end.3 phases=1 kv=7.2 kw=350 kvar=150
new load.d bus1=spur.2 phases=1 kv=7.2 kw=150 kvar=60
set voltagebases=[12.47]
calcvoltagebases
"""


def _complex(pairs):
    return np.array(pairs).view(complex)


class SolvedFeeder:
    """`changes` are commands that run after the first solution, with the regulators' taps held."""

    def __init__(self, path, *changes):
        self.dss = dss = pytest.importorskip("opendssdirect").NewContext()
        dss.Basic.AllowChangeDir(False)
        solve = "solve tolerance=1e-12 maxiterations=200"
        for command in (f'redirect "{path}"', solve, "set controlmode=off", *changes, solve):
            dss.Text.Command(command)
        self.nodes = [node.lower() for node in dss.Circuit.YNodeOrder()]
        self.volts = dict(zip(self.nodes, _complex(dss.Circuit.YNodeVArray()), strict=True))
        self.injected_amperes = defaultdict(complex)
        for name in dss.Circuit.AllElementNames():
            if name.lower().startswith(("load.", "vsource.")):
                for node, amperes in self.amperes_into(name):
                    self.injected_amperes[node] -= amperes

    def amperes_into(self, element):
        """(node, current) for each conductor that is not grounded."""
        self.dss.Circuit.SetActiveElement(element)
        pairs = zip(self.dss.CktElement.NodeRef(), _complex(self.dss.CktElement.Currents()), strict=True)
        return [(self.nodes[node - 1], amperes) for node, amperes in pairs if node]

    def voltage_pu(self, grid):
        return np.array([self.volts[node] for node in grid.buses]) / (grid.base_kv * 1e3 / np.sqrt(3))

    def phasors(self, pmu):
        by_kind = {"voltage": self.volts, "injection": self.injected_amperes}
        return {channel.name: by_kind[channel.kind][channel.bus] for channel in pmu.channels}

    def scada_csv(self, time_s):
        """The power that each node with a load or a source injects."""
        rows = ["time,bus,p_kw,q_kvar"]
        for node, amperes in list(self.injected_amperes.items()):
            if amperes:
                kva = self.volts[node] * amperes.conjugate() / 1e3
                rows.append(f"{time_s},{node},{kva.real:.9f},{kva.imag:.9f}")
        return "\n".join(rows) + "\n"
