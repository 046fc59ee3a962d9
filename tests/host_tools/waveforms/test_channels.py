"""Which channels are measured. The recordings are made in memory, from phasors that the test knows."""

import cmath
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from support import real_data
from tinypmu.errors import UserError
from tinypmu.waveforms.formats import open_recording
from tinypmu.waveforms.recording import Channel, Samples
from tinypmu.waveforms.survey import look_at

TIME_S = np.arange(160) / 1000
V, I, LINES = "100@0 100@-120 100@120", "5@-30 5@-150 5@90", "173@30 173@-90 173@150"  # noqa: E741
DEAD, EARTHED = "0@0 0@0 0@0", "3@-20 101@-121 100@122"


@dataclass
class InMemory:
    channels: list
    time_s: np.ndarray
    values: np.ndarray
    files = [Path("file")]

    def read(self, channels, strict=True):
        values = self.values[:, [channel.index for channel in channels]]
        yield Samples(self.time_s, values, np.ones_like(values))


def sines(phasors, time_s=TIME_S):
    polar = (map(float, one.split("@")) for one in phasors.split())
    rects = [cmath.rect(size, math.radians(degrees)) for size, degrees in polar]
    return 2**0.5 * (np.exp(2j * np.pi * 50.1 * time_s)[:, None] * rects).real


def choose(listing, *phasors, wanted=""):
    """Channels are written name:unit:phase. Gives each group's names, with "-" for no voltages."""
    channels = [Channel(index, *one.split(":")) for index, one in enumerate(listing.split(","))]
    values = sines(" ".join(phasors))
    values += np.random.default_rng(0).normal(0, 0.01, values.shape)
    notes = []
    _, wiring = look_at(InMemory(channels, TIME_S, values), wanted.split(",") if wanted else [], notes.append)
    groups = ["-"] * (wiring.voltages is None) + [group.names for group in wiring.groups]
    return " ".join(groups), "\n".join(notes)


@pytest.mark.parametrize("phasors", [V, DEAD])
@pytest.mark.parametrize(
    "listing",
    [
        "one:V:A,two:V:B,three:V:C",
        "x:V:L1,y:V:L2,z:V:L3",
        "UL1:V,UL2:V,UL3:V",
        "Bus VR:KV,Bus VY:KV,Bus VB:KV",
        "Voltage A,Voltage B,Voltage C",
        "Phase A:V,Phase B:V,Phase C:V",
        "v_a,v_b,v_c",
        "Uа:В,Ub:В,Uс:В",
        "BUS7A:kV,BUS7B:kV,BUS7C:kV",
        "Vgrid_a,Vgrid_b,Vgrid_c",
        "A相电压,B相电压,C相电压",
    ],
)
def test_names_alone_make_a_set(listing, phasors):
    assert choose(listing, phasors) == (re.sub(r":[^,]*", "", listing), "")


@pytest.mark.parametrize(
    ("listing", "phasors", "chosen", "words"),
    [
        (
            "IA:A,IB:A,IC:A,VN:kV,VC:kV,VB:kV,VA:kV",
            [I, "1@0 100@120 100@-120 100@0"],
            "VA,VB,VC IA,IB,IC",
            "",
        ),
        ("VAB:V,VBC:V,VCA:V,VAN:V,VBN:V,VCN:V", [LINES, V], "VAN,VBN,VCN", "--channels: VAB,VBC,VCA"),
        ("VA RMS:V:A,VB RMS:V:B,VC RMS:V:C,VA:V,VB:V,VC:V", [V, V], "VA,VB,VC", ""),
        ("Va1:V,Va2:V,Vb1:V,Vb2:V,Vc1:V,Vc2:V", ["9@0 9@0 9@240 9@240 9@120 9@120"], "Va1,Vb1,Vc1", "Va2"),
        ("Ua:V,Ub:V,Uc:V,Ua:V,Ub:V,Uc:V", [V, V], "Ua,Ub,Uc", "taking 1,2,3; .*--channels: 4,5,6"),
        ("Uab:V:A,Ubc:V:B,Uca:V:C", [LINES], "Uab,Ubc,Uca", "line-to-line"),
        ("va,vb,vc,ia,ib", [V, "5@0 5@-120"], "va,vb,vc", "leaving out ia,ib"),
        # Live before dead, but a faulted set is what its record is about.
        ("va,vb,vc,va2,vb2,vc2", [DEAD, V], "va2,vb2,vc2", "dead.*: va,vb,vc"),
        ("va,vb,vc,va2,vb2,vc2", ["1@0 1@-120 1@120", V], "va2,vb2,vc2", "under 2%.*: va,vb,vc"),
        ("va,vb,vc,va2,vb2,vc2", ["100@0 0@0 0@0", V], "va2,vb2,vc2", "--channels: va,vb,vc"),
        ("va,vb,vc,va2,vb2,vc2", ["100@0 100@0 100@0", V], "va2,vb2,vc2", "--channels: va,vb,vc"),
        ("va,vb,vc,va2,vb2,vc2", ["0@0 100@-120 100@120", V], "va,vb,vc", "faulted throughout"),
        ("va,vb,vc,va2,vb2,vc2", ["100@0 50@180 50@180", V], "va,vb,vc", "faulted throughout"),
        ("va,vb,vc,vab,vbc", [DEAD, "173@30 173@-90"], "vab,vbc", "give the third"),
        ("va,vb,vc", ["100@0 0@0 0@0"], "va,vb,vc", "--channels va measures alone"),
        # By signals.
        ("p:V,q:V,r:V,s:V", ["100@0 7@10 100@120 100@240"], "p,s,r", "by their signals"),
        ("p:V,q:V,r:V,s:V", [V, "100@121"], "p,q,r", "s would fit as well as r"),
        ("p:V,q:V,r:V,x:V,y:V,z:V", [LINES, V], "x,y,z", "--channels: p,q,r"),
        ("CH1,CH2,CH3,CH4,CH5,CH6", [I, V], "CH4,CH5,CH6", "may be currents.*CH1,CH2,CH3"),
        ("CH1:V,CH2:V,CH3:V", ["100@0 30@-110 95@125"], "CH1,CH2,CH3", "faulted throughout"),
        ("CH1:V,CH2:V,CH3:V", ["100@0 100@60 100@120"], "CH1,CH2,CH3", "looks inverted"),
        (
            "Voltage_0,Voltage_1,Voltage_2,Voltage_3",
            [V, "99@0"],
            "Voltage_0,Voltage_1,Voltage_2",
            "would fit",
        ),
        ("U1:V,U2:V,U3:V,U4:V", ["300@10", V], "U2,U3,U4", "by their signals"),
        ("va,vb,vc,x:A,y:A,z:A,IN:A", [V, I, "5@-30"], "va,vb,vc x,y,z", "the currents are x,y,z"),
        ("Vg_1 x,Vg_2 x,Vg_3 x", [V], "Vg_1 x,Vg_2 x,Vg_3 x", "by their signals"),
        # Faulted from the first cycle, when the residual may look like the fallen phase.
        ("uL1:V,uL2:V,uL3:V,uen:V", [EARTHED, "97@0"], "uL1,uL2,uL3", "faulted throughout"),
        ("U1:V,U2:V,U3:V,U4:V", [EARTHED, "97@0"], "U1,U2,U3", "faulted throughout"),
        ("N1:kV,N2:kV,N3:kV", [EARTHED], "N1,N2,N3", "faulted throughout"),
        ("CH1,CH2,CH3", ["100@0 52@-170 52@170"], "CH1,CH2,CH3", "faulted throughout"),
        ("va,vb,vc,p:A,q:A,r:A", [V, "90@-80 5@-150 5@90"], "va,vb,vc p,q,r", "never balanced"),
        # Wrong units.
        ("p:V,q,r:V", [V], "p,q,r", "by their signals"),
        ("IA:V,IB:V,IC:V,VA:V,VB:V,VC:V", [I, V], "VA,VB,VC IA,IB,IC", "IA is in V, but"),
        ("VA:A,VB:A,VC:A", [V], "VA,VB,VC", "VA is in A, but"),
        ("VA:counts,VB:counts,VC:counts,IA:counts,IB:counts,IC:counts", [V, I], "VA,VB,VC IA,IB,IC", ""),
        ("va,vb,vc,ia,ib,ic,IDL1:one,IDL2:one,IDL3:one", [V, I, I], "va,vb,vc ia,ib,ic", "leaving out IDL1"),
        # Fewer phases.
        ("ia,ib,ic,ia2,ib2,ic2,ux", [DEAD, I, "100@0"], "- ia2,ib2,ic2 ia,ib,ic", "--channels ux,ia2"),
        ("3U0:V,Ux:V,IN:A,I:A", ["9@0 100@0 1@0 5@0"], "Ux I", "one phase"),
        ("va,vb", ["100@0 100@-120"], "va", "no three-phase set.*--list"),
        ("CH1,CH2", ["0@0 100@0"], "CH2", "no three-phase set"),
        ("ia,ib,ic,3I0", [DEAD, "1@0"], "- 3I0", "ia,ib,ic have no signal"),
        ("va,vb,vc,IA THD,IB THD,IC THD,IARMS,IBRMS,ICRMS", [V, DEAD, DEAD], "va,vb,vc", ""),
        ("U12:V,U13:V,ia,ib,ic", ["9@0 0@0", I], "- ia,ib,ic", "measured alone"),
        ("va,vb,vc,ia,ic,ib", [DEAD, I], "va,vb,vc ia,ib,ic", "no signal on va.*\n.*ia,ib,ic: .*reversed"),
        ("i", ["5@0"], "- i", ""),
    ],
)
def test_signals_decide(listing, phasors, chosen, words):
    found, notes = choose(listing, *phasors)
    assert found == chosen
    assert re.search(words, notes) if words else not notes


@pytest.mark.parametrize(
    ("wanted", "chosen"),
    [
        ("R, q,1", "r,q,p IA,IB,IC"),
        ("p,q,r,x,y,z", "p,q,r x,y,z"),
        ("p", "p"),
        ("p,x", "p x"),
        ("p,IA,IB", "p IA IB"),
        ("IA,IB,IC", "- IA,IB,IC"),
        ("IB", "- IB"),
        ("u,w", "u,w IA,IB,IC"),
        ("u,w,x,y,z", "u,w x,y,z"),
    ],
)
def test_channels_by_name_or_number(wanted, chosen):
    assert choose("p,q,r,IA:A,IB:A,IC:A,x,y,z,u,w", V, I, I, "70@5 70@-115", wanted=wanted)[0] == chosen


@pytest.mark.parametrize(
    ("wanted", "words"),
    [
        ("va,vb", "two phases of one set"),
        ("va,vb,vc,ia", "two phases of one set"),
        ("va,va,vb", "twice"),
        ("va,vb,vx", "3 'vc'"),
        ("ia,vb,vc", "ia is a current"),
    ],
)
def test_a_wrong_choice_is_named(wanted, words):
    with pytest.raises(UserError, match=words):
        choose("va,vb,vc,ia:A", V, "5@0", wanted=wanted)


def test_a_choice_that_is_no_set_is_warned_of():
    assert "no three-phase set" in choose("U21:V,U32:V,Vo:V", "173@30 173@-90 1@0", wanted="U21,U32,Vo")[1]


def test_secondary_volts_are_not_faint_beside_primary_ones():
    channels = [
        Channel(at, f"V{'ABC'[at % 3]}{at // 3}", "V", to_primary=1 if at > 2 else 1000) for at in range(6)
    ]
    record = InMemory(channels, TIME_S, sines(f"{V} {V}") * np.repeat([1, 1000], 3))
    assert look_at(record, [], print)[1].lead.names == "VA0,VB0,VC0"


def test_a_fault_neither_reverses_currents_nor_hides_swapped_names():
    time_s = np.arange(480) / 1000
    values = sines(f"{V} {I}", time_s)
    values[120:420] = sines("100@0 60@-150 60@150 40@0 40@120 40@-120", time_s)[120:420]
    for names, is_swapped in [("va vb vc ia ib ic", False), ("ia ib ic va vb vc", True)]:
        notes = []
        look_at(
            InMemory([Channel(*one) for one in enumerate(names.split())], time_s, values), [], notes.append
        )
        assert ["swapped their names" in note for note in notes] == [True] * is_swapped


def simulated(_):
    time_s = np.arange(400) / 1000
    values = sines(f"{V} {I} 2@40", time_s)
    values[200:] = sines("40@-9 104@-123 103@124 60@-80 5@-150 5@90 55@-75", time_s)[200:]
    names = ["VA", "VB", "VC", "IA", "IB", "IC", "IN"]
    channels = [Channel(index, name, "V" if name[0] == "V" else "A") for index, name in enumerate(names)]
    return InMemory(channels, time_s, values + np.random.default_rng(1).normal(0, 0.03, values.shape))


def real(name):
    recording = open_recording(real_data(f"waveforms/{name}.cfg"), lambda _: None)
    samples = next(recording.read(recording.channels))
    rows = np.flatnonzero(samples.time_s < samples.time_s[0] + 0.25)
    rows = rows[:: max(len(rows) // 300, 1)]
    return InMemory(recording.channels, samples.time_s[rows], samples.values[rows])


def disguised(record, rng):
    """The record under other names, units, gains and order, with spare channels; and where each came from."""
    count, time_s = len(record.channels), record.time_s
    gains = {kind: 10 ** rng.uniform(-2, 2) for kind in ("voltage", "current", None)}
    size = (
        gains["voltage"] * np.abs(record.values[:, [one.kind == "voltage" for one in record.channels]]).max()
    )
    spares = [
        rng.normal(0, 1e-3 * size, len(time_s)),
        np.full(len(time_s), size),
        size * np.cos(2 * np.pi * 150 * time_s),
        size * rng.uniform(0.01, 3) * np.cos(2 * np.pi * 50 * time_s + rng.uniform(0, 7)),
    ]
    columns = np.column_stack([record.values * [gains[one.kind] for one in record.channels], *spares])
    channels = [replace(one, noise_floor=one.noise_floor * gains[one.kind]) for one in record.channels]
    channels += [Channel(0, f"spare {number}", "V") for number in range(len(spares))]
    order = [*range(count)]
    for spare in range(count, len(channels)):
        order.insert(rng.integers(len(order) + 1), spare)
    order = rng.permutation(order).tolist() if rng.random() < 0.5 else order
    naming, has_units = rng.choice(["own", "CH{}", "U{}", "words"]), rng.random() < 0.7
    renamed = []
    for index, channel in enumerate(channels[source] for source in order):
        if naming != "own":
            word = "".join(rng.choice(list("abcdiuvx123_"), 4))
            name = word if naming == "words" else naming.format(index + 1)
            channel = replace(channel, name=name, phase="", circuit="")
        renamed.append(replace(channel, index=index, unit=channel.unit * has_units))
    return InMemory(renamed, time_s, columns[:, order]), order


@pytest.mark.parametrize(
    ("make", "name", "voltages"),
    [
        (simulated, "", {0, 1, 2}),
        (real, "gen_50hz_5760", {3, 4, 5}),
        (real, "gen_60hz_5760", {0, 1, 2}),
        (real, "oita_float32_2013", {5, 6, 7}),
        (real, "ru_83rates_cp1251", {0, 1, 2}),
    ],
)
def test_a_disguised_record_gives_the_same_set_or_names_the_doubt(make, name, voltages):
    record, same = make(name), 0
    for seed in range(30):
        changed, sources = disguised(record, np.random.default_rng(seed))
        notes = []
        _, wiring = look_at(changed, [], notes.append)
        if {sources[channel.index] for channel in wiring.lead.channels} == voltages:
            same += 1
        else:
            doubts = "other voltages|under 2%|may be currents|would fit as well|no three-phase set"
            assert re.search(doubts, "\n".join(notes)), (seed, notes)
    assert same >= (12 if name == "gen_60hz_5760" else 22)  # that one has a second bus, just like the first
