"""Describe Python names and commands as plain data, so that the release's can be set beside today's."""

import dataclasses
import enum
import inspect
import pkgutil
import re

from release.harness import command

EXPORTING = [
    *(f"tinypmu.{name}" for name in ("c37118", "estimation", "estimators", "gateway", "grid", "links")),
    *("tinypmu.views.web", "tinypmu_sim.hil"),
]
SHOWN = [
    "tinypmu.align:align",
    "tinypmu.firmware.connection:break_in",
    "tinypmu.firmware.connection:restart",
    "tinypmu.firmware.hosted:measure",
    "tinypmu.site:load_site",
    "tinypmu_edge.settings:Settings",
    "tinypmu_sim.benchmarks:Figure",
    "tinypmu_sim.papers:Options",
    "tinypmu_sim.papers:beside",
    "tinypmu_sim.papers:print_table",
    # What the names above return.
    *("tinypmu.report:Report", "tinypmu.report:Snapshot"),
    *("tinypmu.site:Site", "tinypmu.site:Pmu", "tinypmu.site:Channel"),
]
_PROTOCOLS = ("__enter__", "__exit__", "__iter__")


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "optional"


def parameters(function):
    return [
        [p.name, p.kind.name, _default(p.default)] for p in inspect.signature(function).parameters.values()
    ]


def describe(name):
    value = pkgutil.resolve_name(name)
    if isinstance(value, tuple):
        return {"items": list(value)}
    if inspect.isfunction(value):
        return {"calls": {"": parameters(value)}}
    if not inspect.isclass(value):
        return {"items": sorted(each.__name__ for each in value.__args__)}
    if issubclass(value, enum.Enum):
        return {"items": [f"{key} = {each.value}" for key, each in value.__members__.items()]}
    ours = [kind for kind in value.__mro__ if kind.__module__.startswith("tinypmu")]
    members = {key for kind in ours for key in vars(kind) if key[0] != "_" or key in _PROTOCOLS}
    found = {key: getattr(value, key) for key in sorted(members)}
    calls = {key: parameters(each) for key, each in found.items() if callable(each)}
    if dataclasses.is_dataclass(value):
        members |= {field.name for field in dataclasses.fields(value) if field.name[0] != "_"}
    return {"items": sorted(members), "calls": {"": parameters(value), **calls}}


def describe_command(name):
    """From its help: whether each argument is required, and whether each option takes a value."""
    text = command(name, "--help")
    usage = text.split("\n\n")[0].partition("[OPTIONS]")[2].split()
    options = {}
    for names, value in re.findall(r"^  (-[\w-]+(?:(?:, | / )-[\w-]+)*)( \S)?", text, re.MULTILINE):
        options |= dict.fromkeys(re.split(", | / ", names), bool(value))
    return {"arguments": [word[0] != "[" for word in usage], "options": options}
