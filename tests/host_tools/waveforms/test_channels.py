from pathlib import Path

import pytest

from tinypmu.errors import UserError
from tinypmu.waveforms.channels import choose_channels, names_of
from tinypmu.waveforms.recording import Channel


def choose(listing, wanted=()):
    """Channels are written name:unit:phase."""
    channels = [Channel(index, *one.split(":")) for index, one in enumerate(listing.split(","))]
    notes = []
    voltages, currents = choose_channels(Path("file"), channels, wanted, notes.append)
    return names_of(voltages), list(map(names_of, currents)), " ".join(notes)


@pytest.mark.parametrize(
    ("listing", "voltages"),
    [
        ("IA:A,IB:A,IC:A,VN:kV,VC:kV,VB:kV,VA:kV", "VA,VB,VC"),
        ("one:V:A,two:V:B,three:V:C", "one,two,three"),
        ("x:V:L1,y:V:L2,z:V:L3", "x,y,z"),
        ("UL1:V,UL2:V,UL3:V,UE:V", "UL1,UL2,UL3"),
        ("VAB:V,VBC:V,VCA:V,VAN:V,VBN:V,VCN:V", "VAN,VBN,VCN"),
        ("Bus VR:KV,Bus VY:KV,Bus VB:KV", "Bus VR,Bus VY,Bus VB"),
        ("Voltage A,Voltage B,Voltage C", "Voltage A,Voltage B,Voltage C"),
        ("Phase A:V,Phase B:V,Phase C:V", "Phase A,Phase B,Phase C"),
        ("v_a,v_b,v_c", "v_a,v_b,v_c"),
        ("Uа:В,Uв:В,Uс:В", "Uа,Uв,Uс"),
        ("VA RMS:V:A,VB RMS:V:B,VC RMS:V:C,VA:V,VB:V,VC:V", "VA,VB,VC"),
        ("DC 1:V:A,DC 2:V:B,DC 3:V:C,U1:V,U2:V,U3:V", "U1,U2,U3"),
        ("Va1:V,Va2:V,Vb1:V,Vb2:V,Vc1:V,Vc2:V", "Va1,Vb1,Vc1"),
    ],
)
def test_voltages_are_found(listing, voltages):
    assert choose(listing)[0] == voltages


def test_line_to_line_voltages_come_with_a_warning():
    voltages, _, notes = choose("Uab:V,Ubc:V,Uca:V")
    assert voltages == "Uab,Ubc,Uca" and "line-to-line" in notes


def test_equal_names_are_told_apart_by_number():
    notes = choose("Ua:V,Ub:V,Uc:V,Ua:V,Ub:V,Uc:V")[2]
    assert "2 channels are named Ua; taking number 1" in notes and "--channels: 4,5,6" in notes


def test_two_currents_are_left_out_with_a_note():
    assert "leaving out ia,ib" in choose("va,vb,vc,ia,ib")[2]


def test_channels_by_name_or_number():
    listing = "p,q,r,IA:A,IB:A,IC:A,x,y,z"
    assert choose(listing, ["R", " q", "1"])[:2] == ("r,q,p", ["IA,IB,IC"])
    assert choose(listing, list("pqrxyz"))[:2] == ("p,q,r", ["x,y,z"])


@pytest.mark.parametrize(
    ("wanted", "words"),
    [("va,vb", "three voltages"), ("va,va,vb", "twice"), ("va,vb,vx", "3 'vc'"), ("ia,vb,vc", "ia is in A")],
)
def test_a_wrong_choice_is_named(wanted, words):
    with pytest.raises(UserError, match=words):
        choose("va,vb,vc,ia:A", wanted.split(","))
