"""The MQTT discovery messages from which Home Assistant makes a device of each PMU."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

from tinypmu.c37118 import PmuConfiguration
from tinypmu.phasors.block import is_current_name
from tinypmu.phasors.events import KINDS
from tinypmu_edge.status import ANALOGS

Entity = dict[str, Any]

_MISSED_READINGS, _LEAST_EXPIRY_S = 3, 60


def _identifier(text: str) -> str:
    """Of the characters that a discovery topic allows, and different for different names."""
    plain = re.sub(r"[^A-Za-z0-9_]", "_", text)
    return plain if plain == text else f"{plain}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _measured(*keys: str) -> str:
    """A template; a name enters it only as an escaped string. Home Assistant shows None as unknown."""
    path = "".join(f"[{json.dumps(key, ensure_ascii=False)}]" for key in keys)
    return f"{{{{ None if value_json.predicted else value_json{path} }}}}"


def _number(template: str, unit: str | None, digits: int, device_class: str | None = None) -> Entity:
    entity = {
        "value_template": template,
        "unit_of_measurement": unit,
        "device_class": device_class,
        "state_class": "measurement",
        "suggested_display_precision": digits,
    }
    return {key: value for key, value in entity.items() if value is not None}


def _readings(pmu: PmuConfiguration) -> Iterator[tuple[str, str, str, Entity]]:
    """Each one's component, key, name and settings."""
    yield "sensor", "frequency", "Frequency", _number(_measured("freq_hz"), "Hz", 3, "frequency")
    yield "sensor", "rocof", "ROCOF", _number(_measured("rocof_hz_s"), "Hz/s", 2)
    for phasor in pmu.phasors:
        template = _measured("phasors", phasor.name, "magnitude")
        entity = (
            _number(template, "A", 2, "current")
            if phasor.is_current or is_current_name(phasor.name)
            else _number(template, "V", 1, "voltage")
        )
        yield "sensor", f"phasor_{phasor.name}", phasor.name, entity
    for analog in pmu.analogs:
        if analog.name not in ANALOGS:
            yield (
                "sensor",
                f"analog_{analog.name}",
                analog.name,
                _number(_measured("analogs", analog.name), None, 2),
            )
    for name, _, _ in pmu.digital_bits:
        entity = {"value_template": _measured("digitals", name), "payload_on": "1", "payload_off": "0"}
        yield "binary_sensor", f"digital_{name}", name, entity


def discovery(pmu: PmuConfiguration, prefix: str, rate_hz: float) -> dict[str, Entity]:
    """By topic, below the discovery prefix."""
    node, topics = f"{_identifier(prefix)}_{pmu.pmu}", f"{prefix}/{pmu.pmu}"
    gateway = {"topic": f"{prefix}/status"}
    streaming = {
        "topic": f"{topics}/health",
        "value_template": "{{ 'online' if value_json.state == 'streaming' else 'offline' }}",
    }
    entities = {}

    def add(component: str, key: str, name: str, entity: Entity) -> None:
        entities[f"{component}/{node}/{_identifier(key)}/config"] = {
            "name": name,
            "unique_id": f"{node}_{_identifier(key)}",
            "device": {"identifiers": [node], "name": f"PMU {pmu.pmu} {pmu.station}".strip()},
            "origin": {"name": "tinypmu"},
            "availability": [gateway],
        } | entity

    if rate_hz:
        live = {
            "state_topic": f"{topics}/phasors",
            "availability": [gateway, streaming],
            "availability_mode": "all",
            "expire_after": round(max(_MISSED_READINGS / rate_hz, _LEAST_EXPIRY_S)),
        }
        for component, key, name, entity in _readings(pmu):
            add(component, key, name, live | entity)
    health = {"state_topic": f"{topics}/health", "entity_category": "diagnostic"}
    add("sensor", "state", "State", health | {"value_template": "{{ value_json.state }}"})
    locked = {"value_template": "{{ value_json.synchronised }}", "payload_on": "True", "payload_off": "False"}
    add("binary_sensor", "synchronised", "Synchronised", health | locked)
    template = "{{ dict(value_json, event_type=value_json.kind) | tojson }}"
    events = {"state_topic": f"{topics}/events", "value_template": template, "event_types": KINDS}
    add("event", "event", "Event", events)
    return entities
