"""Today's names and commands are a superset of the release's. make_fixtures.py wrote surface.json."""

import importlib
import json

import pytest

from release.harness import command
from release.surface import describe, describe_command
from release.truth import FIXTURES

RELEASED = json.loads((FIXTURES / "surface.json").read_text())


@pytest.mark.parametrize("module", RELEASED["exports"])
def test_a_package_keeps_its_exports(module):
    assert set(RELEASED["exports"][module]) <= set(importlib.import_module(module).__all__)


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_keeps_its_members_and_parameters(name):
    then, now = RELEASED["names"][name], describe(name)
    assert set(then.get("items", [])) <= set(now.get("items", []))
    for call, old in then.get("calls", {}).items():
        new = {each[0]: (position, *each[1:]) for position, each in enumerate(now["calls"][call])}
        for position, (parameter, kind, default) in enumerate(old):
            assert parameter in new, call
            new_position, new_kind, new_default = new.pop(parameter)
            if kind == "KEYWORD_ONLY":
                assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), (call, parameter)
            else:
                assert new_kind == kind, (call, parameter)
                assert kind == "VAR_KEYWORD" or new_position == position, (call, parameter)
            if default == "optional":
                assert new_default != "required", (call, parameter)
            elif default != "required":
                assert new_default == default, (call, parameter)
        for parameter, (_, kind, default) in new.items():
            assert default != "required" or kind.startswith("VAR"), (call, parameter)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_options(name):
    then, now = RELEASED["commands"][name], describe_command(name)
    assert then["options"].items() <= now["options"].items()
    assert len(now["arguments"]) >= len(then["arguments"])
    for position, is_required in enumerate(now["arguments"]):
        assert not is_required or then["arguments"][position : position + 1] == [True]


@pytest.mark.parametrize(
    ("name", "choices"),
    [
        ("bench", "accuracy boards decoding estimators feeders firmware gateway replay"),
        ("reproduce", "kirincic pignati todescato wang yang all"),
    ],
)
def test_a_slow_command_keeps_its_choices(name, choices, capsys):
    with pytest.raises(AssertionError, match="ended with 1"):
        command(name, "nothing-of-the-kind")
    assert set(choices.split()) <= set(capsys.readouterr().err.replace(",", " ").split())
