"""Everything about a PMU that is fixed at start-up."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

MAX_CURRENT_GROUPS = 16
WIRINGS = {"three-phase": 3, "single-phase": 1}  # phases per group


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise ValueError(message)


def _per_channel(name: str, values: "Sequence[float] | None", default: float, count: int) -> list[float]:
    values = [default] * count if values is None else list(values)
    _require(len(values) == count, "%s needs %d values, one per channel" % (name, count))
    _require(all(abs(value) < 1e12 for value in values), "%s must hold finite numbers" % name)
    return values


class Settings:
    """Channels come in `groups` of `phases` each: the voltages, if `has_voltage`, then each current group.

    `scale` is volts or amperes per sample unit. `phase_deg` is added to a channel's measured angle.
    `delay_us` is how long after the sample's instant the channel is converted.
    Below `floor_volts` (RMS) the first group has no signal, nor has a current below `floor_amps`.
    An `unsolicited` PMU streams without being asked.
    """

    def __init__(
        self,
        *,
        id_code: int = 1,
        name: str = "tinypmu",
        nominal_hz: int = 50,
        sample_rate_hz: float = 4800,
        report_rate: int | None = None,
        pmu_class: str = "P",
        current_groups: int = 0,
        scale: "Sequence[float] | None" = None,
        phase_deg: "Sequence[float] | None" = None,
        delay_us: "Sequence[float] | None" = None,
        floor_volts: float = 0.0,
        pulse_jitter_us: float = 0.05,
        wander_ppm: float = 0.03,
        unsolicited: bool = True,
        wiring: str = "three-phase",
        has_voltage: bool = True,
        floor_amps: float = 0.0,
    ) -> None:
        _require(1 <= id_code <= 65534, "the ID code must be from 1 to 65534")
        _require(
            0 < len(name) <= 16 and all(" " <= c <= "~" for c in name),
            "the name must be 1 to 16 ASCII characters",
        )
        _require(nominal_hz in (50, 60), "the nominal frequency must be 50 or 60 Hz")
        _require(799 <= sample_rate_hz <= 50001, "the sample rate must be from 800 Hz to 50 kHz")
        _require(pmu_class in ("P", "M"), "the class must be P or M")
        _require(
            0 <= current_groups <= MAX_CURRENT_GROUPS,
            "there can be 0 to %d current groups" % MAX_CURRENT_GROUPS,
        )
        _require(wiring in WIRINGS, 'the wiring must be "three-phase" or "single-phase"')
        _require(has_voltage or current_groups > 0, "without a voltage there must be a current group")
        _require(floor_volts >= 0, "floor_volts cannot be negative")
        _require(floor_amps >= 0, "floor_amps cannot be negative")
        _require(pulse_jitter_us > 0 and wander_ppm > 0, "pulse_jitter_us and wander_ppm must be above zero")
        self.id_code, self.name, self.pmu_class, self.unsolicited = id_code, name, pmu_class, unsolicited
        self.nominal_hz, self.sample_rate_hz = int(nominal_hz), sample_rate_hz
        self.ticks_per_second = 2 * self.nominal_hz

        rate = self.nominal_hz if report_rate is None else report_rate
        slowest, fastest = (1, self.ticks_per_second) if pmu_class == "P" else (10, self.nominal_hz)
        rates = [n for n in range(slowest, fastest + 1) if self.ticks_per_second % n == 0]
        choices = (pmu_class, nominal_hz, ", ".join(str(n) for n in rates))
        _require(rate in rates, "the report rate of class %s at %d Hz must be one of %s" % choices)
        self.report_rate = int(rate)

        self.wiring, self.phases, self.has_voltage = wiring, WIRINGS[wiring], has_voltage
        self.current_groups, self.groups = current_groups, int(has_voltage) + current_groups
        self.channels = self.phases * self.groups
        self.scale = _per_channel("scale", scale, 1.0, self.channels)
        self.phase_deg = _per_channel("phase_deg", phase_deg, 0.0, self.channels)
        self.delay_us = _per_channel("delay_us", delay_us, 0.0, self.channels)
        _require(0 not in self.scale, "a channel's scale cannot be zero")
        self.floor_volts, self.floor_amps = floor_volts, floor_amps
        self.pulse_jitter_us, self.wander_ppm = pulse_jitter_us, wander_ppm
