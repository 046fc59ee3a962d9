"""A waveform recording through the firmware.

The file is read twice, as a stream: once to prove it readable and find its stretches of even
sampling, and once to measure them. Each stretch gets a firmware of its own, set to its rate.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

import numpy as np

from tinypmu.errors import Note, UserError, print_note
from tinypmu.firmware.hosted import measure_with_causes
from tinypmu.report import Report
from tinypmu.waveforms.channels.listing import list_channels
from tinypmu.waveforms.channels.names import names_of
from tinypmu.waveforms.formats import open_recording
from tinypmu.waveforms.pulse_csv import read_pulses
from tinypmu.waveforms.recording import MIN_RATE_HZ, SLOWEST_HZ, Samples
from tinypmu.waveforms.resample import resample
from tinypmu.waveforms.stretches import Stretch, rows_by_stretch
from tinypmu.waveforms.survey import FASTEST_HZ, Survey, look_at
from tinypmu_edge.design import window_taps
from tinypmu_edge.settings import Settings

_SETTLING_TICKS = 3  # beyond the window's taps, before a report can be valid

_Result = tuple[Report, str | None]
"""A report, and why it is invalid."""


@dataclass(frozen=True)
class Options:
    nominal_hz: int | None = None
    pmu_class: str = "P"
    report_rate: int | None = None
    id_code: int = 1
    channels: Sequence[str] = ()
    pps: Path | None = None
    primary: bool = False
    rate_hz: float | None = None
    scales: tuple[float, float] = (1.0, 1.0)
    """Volts and amperes per unit of the file."""


def channel_table(path: Path, options: Options, note: Note = print_note) -> list[str]:
    """The lines of `replay --list`. Notes say what `replay` would choose."""
    _check(options)
    recording = open_recording(path, note, options.rate_hz, options.primary)
    inventory, wiring = look_at(recording, options.channels, note)
    return list_channels(inventory, wiring, options.scales)


class Replay:
    """Raises UserError on creation if the recording cannot be measured.

    Notes wait for the first report, so that a failure is the only thing said.
    """

    def __init__(self, path: Path, options: Options, note: Note = print_note) -> None:
        self._path, self._options, self._tell = path, options, note
        self._notes: dict[str, None] = {}  # both passes make the same ones
        self._told = 0
        _check(options)
        self._recording = open_recording(path, self._note, options.rate_hz, options.primary)
        self.files = [*self._recording.files, *([options.pps] if options.pps else [])]
        self._pulses = read_pulses(options.pps, self._note) if options.pps else None
        self._survey = survey = Survey(self._recording, options.channels, options.scales, self._note)
        self.wiring = wiring = survey.wiring
        self._nominal_hz = survey.nominal_hz(options.nominal_hz)

        settings = self._settings(MIN_RATE_HZ)
        self.report_rate = settings.report_rate
        window_s = (len(window_taps(settings)) + _SETTLING_TICKS) / settings.ticks_per_second
        self._stretches = survey.measurable(window_s, self._nominal_hz)
        if self._pulses is not None:
            self._pulses[:, 0] -= self._recording.origin_s
            self._check_overlap(self._pulses[:, 0])
        if len(wiring.currents) > 1:
            first = "I1" if wiring.phases == 3 else "IA"
            numbered = (
                f"{first}{f'_{n}' * (n > 1)} is {one.names}{' (dead)' * (one in survey.dead)}"
                for n, one in enumerate(wiring.currents, 1)
            )
            self._note("; ".join(numbered))

    @property
    def span_s(self) -> tuple[float, float]:
        """Of the samples that will be measured, on the reports' clock."""
        starts_s = [sum(self._utc(one.first_s)) for one in self._stretches]
        ends_s = [start_s + one.duration_s for start_s, one in zip(starts_s, self._stretches, strict=True)]
        return min(starts_s), max(ends_s)

    def reports(self, watch: Callable[[Samples], None] | None = None) -> Iterator[Report]:
        """`watch` sees the samples as the firmware does, with times on the reports' clock."""
        wanted = set(self._stretches)
        causes: Counter[str | None] = Counter()
        latest_s = -math.inf
        for stretch, rows in rows_by_stretch(self._survey.stretches, self._survey.read()):
            if stretch not in wanted:
                continue
            if sum(self._utc(stretch.first_s)) < latest_s:
                self._note(
                    "the recording's time steps back; each instant is reported once, from its first samples"
                )
            for report, cause in _after(latest_s, self._measure(stretch, rows, watch)):
                self.wiring.restore(report)
                self._tell_notes()
                causes[cause] += 1
                latest_s = report.time_s
                yield report
        if not causes:
            remedy = "raise --report-rate" if self.report_rate < self._nominal_hz else "record for longer"
            raise UserError(f"{self._path} is too short for a report at this rate; {remedy}")
        self._note(self._summary(causes))
        self._tell_notes()

    def _measure(
        self, stretch: Stretch, rows: Iterator[Samples], watch: Callable[[Samples], None] | None
    ) -> Iterator[_Result]:
        start_s, rate_hz, even = resample(stretch, rows)
        second, fraction = self._utc(start_s)

        def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for samples in even:
                if watch:
                    watch(samples._replace(time_s=samples.time_s - start_s + fraction + second))
                yield self.wiring.in_turn(samples.values), self.wiring.in_turn(samples.gamma)

        pulses, shift_s = None, 0
        if self._pulses is not None:
            later = self._pulses[np.searchsorted(self._pulses[:, 0], start_s) :]
            pulses = ((float(local_s - start_s) * rate_hz, int(utc)) for local_s, utc in later)
        elif not 0 <= second < 2**32 - stretch.duration_s - 1:
            shift_s = second  # a frame cannot hold an oscilloscope's negative times
        start = second - shift_s, fraction
        for report, cause in measure_with_causes(self._settings(rate_hz), blocks(), start, pulses):
            report.time_s += shift_s
            yield report, cause

    def _utc(self, local_s: float) -> tuple[int, float]:
        """The second and its fraction. With pulses this is a first guess, which the clock model corrects."""
        origin_s = self._recording.origin_s
        if self._pulses is not None:
            pulse_s, utc = self._pulses[
                min(int(np.searchsorted(self._pulses[:, 0], local_s)), len(self._pulses) - 1)
            ]
            origin_s, local_s = int(utc), max(float(local_s - pulse_s), -utc)
        whole_s, fraction = divmod(round(local_s, 12), 1)
        return origin_s + int(whole_s), float(fraction)

    def _check_overlap(self, pulses_s: np.ndarray) -> None:
        first_s, last_s, origin_s = (
            self._stretches[0].first_s,
            self._stretches[-1].last_s,
            self._recording.origin_s,
        )
        if not ((first_s <= pulses_s) & (pulses_s <= last_s)).any():
            raise UserError(
                f"{self._options.pps} has no pulse during the recording, from {origin_s + first_s:.3f} to "
                f"{origin_s + last_s:.3f} s; give local_time on the recording's own clock"
            )

    def _settings(self, rate_hz: float) -> Settings:
        try:
            return Settings(
                id_code=self._options.id_code,
                nominal_hz=self._nominal_hz,
                sample_rate_hz=rate_hz,
                report_rate=self._options.report_rate,
                pmu_class=self._options.pmu_class,
                wiring="three-phase" if self.wiring.phases == 3 else "single-phase",
                has_voltage=self.wiring.voltages is not None,
                current_groups=len(self.wiring.currents),
                delay_us=self.wiring.skews_us(),
                floor_volts=self._survey.floor_volts,
                floor_amps=self._survey.floor_amps,
            )
        except ValueError as error:
            raise UserError(str(error)) from None

    def _summary(self, causes: Counter[str | None]) -> str:
        survey, names = self._survey, self.wiring.lead.names
        count, valid = causes.total(), causes[None]
        if not valid and not survey.has_signal:
            if survey.other_tone_hz:
                return (
                    f"the signal on {names} is near {float(f'{survey.other_tone_hz:.3g}'):g} Hz, and tinypmu "
                    f"measures 50 and 60 Hz grids: none of {count:,} reports is valid"
                )
            live = survey.live_elsewhere[:6]
            advice = f"; there is one on {names_of(live)}, for --channels" if live else ""
            return f"no signal on {names}: none of {count:,} reports is valid{advice}"
        lost = f", {survey.lost_share:.1%} of samples lost" if survey.lost_share >= 5e-4 else ""
        rate_hz = max(self._stretches, key=lambda one: one.rows).grid()[1]
        invalid = ", ".join(f"{number:,} for {cause}" for cause, number in causes.most_common() if cause)
        invalid = invalid and f". Invalid: {invalid}"
        return (
            f"{count:,} reports, {valid:,} valid: class {self._options.pmu_class}, {self._nominal_hz} Hz, "
            f"from {names} at {rate_hz:.6g} samples/s{lost}{invalid}"
        )

    def _note(self, message: str) -> None:
        self._notes[message] = None

    def _tell_notes(self) -> None:
        if self._told < len(self._notes):
            for message in list(self._notes)[self._told :]:
                self._tell(message)
            self._told = len(self._notes)


def _after(time_s: float, results: Iterator[_Result]) -> Iterator[_Result]:
    return dropwhile(lambda result: result[0].time_s <= time_s, results)


def _check(options: Options) -> None:
    """What can be refused before a long file is read."""
    if options.rate_hz is not None and not SLOWEST_HZ <= options.rate_hz <= FASTEST_HZ:
        raise UserError(f"--rate is samples per second, from eight a cycle to {FASTEST_HZ:,.0f}")
    if not all(1e-12 < abs(scale) < 1e12 for scale in options.scales):
        raise UserError("--scale must be a number other than zero, such as 325 or 325,10")
    nominal_hz = 50 if options.nominal_hz is None else options.nominal_hz
    try:
        Settings(id_code=options.id_code, nominal_hz=nominal_hz, pmu_class=options.pmu_class)
    except ValueError as error:
        raise UserError(str(error)) from None
