"""The first pass over a recording: it proves every row readable and learns what the firmware must be told."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tinypmu.errors import Note, UserError
from tinypmu.tables.foreign import PHASOR_COMTRADE, PHASOR_TABLE
from tinypmu.waveforms.channels.asked import channels_named
from tinypmu.waveforms.channels.choice import choose
from tinypmu.waveforms.channels.inventory import Inventory
from tinypmu.waveforms.channels.names import Group, has_odd_unit, is_angle, kind_of, names_of
from tinypmu.waveforms.channels.scan import Scan
from tinypmu.waveforms.channels.wiring import Wiring
from tinypmu.waveforms.recording import LEAST_PER_CYCLE, Recording, Samples, in_range
from tinypmu.waveforms.stretches import Stretch, StretchFinder
from tinypmu.waveforms.variable_step import evenly, solver_rate_hz
from tinypmu.waveforms.waveform_csv import WaveformCsv

FASTEST_HZ = 100e6
_MAX_IDLE_S = 120  # with the share below, bounds the work that a few scattered rows can cause
_LEAST_SHARE = 0.01
_MOST_SCANNED = 1000


def look_at(recording: Recording, names: Sequence[str], note: Note) -> tuple[Inventory, Wiring]:
    """Scan the start of the recording, and choose its channels unless `names` does."""
    path = recording.files[0]
    if not recording.channels:
        raise UserError(f"{path} has no column of samples; export it again with the waveforms")
    wanted = channels_named(path, recording.channels, names)
    channels = [*recording.channels[:_MOST_SCANNED]]
    if len(channels) < len(recording.channels):
        note(f"looking at the first {_MOST_SCANNED:,} channels only; --channels can name the others")
        channels += [one for one in wanted if one not in channels]
    inventory = Inventory(channels, Scan(channels, recording.read(channels, strict=False)))
    return inventory, choose(inventory, wanted, note)


class Survey:
    def __init__(
        self, recording: Recording, names: Sequence[str], scales: tuple[float, float], note: Note
    ) -> None:
        """`scales` multiply the voltages and the currents."""
        self._recording, self._note, self._path = recording, note, recording.files[0]
        inventory, wiring = look_at(recording, names, note)
        scan, lead = inventory.scan, wiring.lead
        self.has_signal = bool(scan.size(lead.channels))
        self.other_tone_hz: float | None = None
        """Where there is no signal of a grid: the frequency of any other."""
        self._solver_hz: float | None = None
        self.stretches, present = self._check_rows(wiring)
        counts = dict(zip(wiring.channels, present, strict=True))
        # One channel that is lost throughout would make every report invalid.
        if empty := [one for one in wiring.groups[1:] if not all(map(counts.get, one.channels))]:
            note(f"leaving out {'; '.join(one.names for one in empty)}: a phase has no samples")
        self.wiring = wiring = replace(wiring, currents=[one for one in wiring.currents if one not in empty])
        points = sum(stretch.span + 1 for stretch in self.stretches)
        self.lost_share = 1 - present[: len(lead.channels)].mean() / points if points else 0.0
        """Of the first group, within the stretches."""
        named = [one for one in inventory.channels if kind_of(one)]
        self.live_elsewhere = inventory.live(one for one in named if one not in counts)
        self.dead = [one for one in wiring.currents if not inventory.size(one)]
        self._is_no_waveform = not (names or named or self.has_signal) and len(inventory.channels) > 3
        self._found_hz = scan.frequency_hz(lead.channels) or scan.frequency_hz(wiring.channels)

        self._scales = [scales[one != wiring.voltages] for one in wiring.groups for _ in one.channels]
        self._offsets = np.concatenate([self._offsets_of(one, scan) for one in wiring.groups])
        # Now and then, a window of noise looks like a sine to the firmware.
        floors = [
            max(scan.noise(group.channels) / 2, *(one.noise_floor for one in group.channels))
            for group in wiring.groups
        ]
        self.floor_volts = floors.pop(0) * abs(scales[0]) if wiring.voltages else 0.0
        self.floor_amps = min(floors, default=0.0) * abs(scales[1])
        """The RMS below which there is no signal."""

        if absent := [one for one in lead.channels if not counts[one]]:
            note(f"{names_of(absent)}: no samples at all; a valid report needs every phase")
        if recording.truncation:
            note(f"{self._path}: {recording.truncation}")
        if scales == (1, 1) and (odd := next(filter(has_odd_unit, wiring.channels), None)):
            note(f"{odd.name} is in {odd.unit[:40]!r}, not volts or amperes; --scale converts its values")
        if scales[0] != 1 and scales[1] == 1 and not wiring.voltages:
            note(f"there are no voltages to scale; --scale 1,{scales[0]:g} scales the currents")

    def read(self) -> Iterator[Samples]:
        """The second pass: the same rows, with a column for each phase of each group."""
        for samples in self._rows(self.wiring):
            values = in_range((samples.values - self._offsets) * self._scales)
            yield self.wiring.phases_of(samples._replace(values=values))

    def _rows(self, wiring: Wiring) -> Iterator[Samples]:
        rows = self._recording.read(wiring.channels)
        return evenly(rows, self._solver_hz) if self._solver_hz else rows

    def _check_rows(self, wiring: Wiring) -> tuple[list[Stretch], np.ndarray]:
        """The stretches, and each channel's count of samples."""
        finder, present = StretchFinder(self._recording.max_gap_s), np.zeros(len(wiring.channels), int)
        may_be_solved = isinstance(self._recording, WaveformCsv) and not self._solver_hz
        for samples in self._rows(wiring):
            if may_be_solved and (rate_hz := solver_rate_hz(samples.time_s)):
                self._solver_hz = rate_hz
                self._note(
                    f"{self._path} has uneven steps, as a solver's are, and is interpolated to "
                    f"{rate_hz:g} samples/s; if only its times are uneven, pass --rate"
                )
                return self._check_rows(wiring)
            if not self.has_signal and not present.any():
                self.other_tone_hz = _tone_hz(samples, wiring.lead.channels[0].noise_floor)
            finder.add(samples.time_s)
            present += (~np.isnan(samples.values)).sum(axis=0)
        return finder.finish(), present

    def _offsets_of(self, group: Group, scan: Scan) -> np.ndarray:
        """A large offset that lasts is that of a unipolar converter's raw counts, most likely."""
        window, offsets = scan.best_window(group.channels), scan.offsets(group.channels)
        size = np.abs(scan.phasors(group.channels)[window]).max()
        lasting = np.abs(offsets[scan.rms(group.channels).any(axis=1)]).max(axis=1).min(initial=np.inf)
        if not 0 < size / 2 < lasting:
            return np.zeros(len(group.channels))
        self._note(f"taking a DC offset of about {offsets[window].mean():.4g} off {group.names}")
        return offsets[window]

    def nominal_hz(self, asked_hz: int | None) -> int:
        """The user's word, else the file's unless the signal belies it, else the signal's."""
        found_hz, declared_hz = self._found_hz, self._recording.nominal_hz
        if asked_hz:
            if found_hz and abs(found_hz - asked_hz) > 7:
                self._note(
                    f"the signal is near {found_hz:.0f} Hz, far from --nominal {asked_hz}; leave it out"
                )
            return asked_hz
        if declared_hz in (50, 60) and not (found_hz and abs(found_hz - declared_hz) > 7):
            return int(declared_hz)
        if not found_hz:
            if declared_hz:
                raise UserError(
                    f"{self._path} is of a {declared_hz:g} Hz grid; tinypmu measures 50 and 60 Hz"
                )
            self._note("found no sine near 50 or 60 Hz; taking 50 Hz, which --nominal overrides")
            return 50
        if abs(found_hz - 55) < 1:
            raise UserError(f"{self._path}: the signal is near 55 Hz; pass --nominal 50 or --nominal 60")
        if declared_hz:
            self._note(f"{self._path} declares {declared_hz:g} Hz, but the signal is near {found_hz:.0f} Hz")
        return 50 if found_hz < 55 else 60

    def measurable(self, window_s: float, nominal_hz: int) -> list[Stretch]:
        """The stretches that are fast enough, and long enough for one window."""
        paced = [one for one in self.stretches if LEAST_PER_CYCLE * nominal_hz <= one.grid()[1] <= FASTEST_HZ]
        usable = [one for one in paced if one.duration_s >= window_s]
        if not usable:
            if not paced and any(map(is_angle, self._recording.channels)):
                is_comtrade = len(self._recording.files) > 1
                raise UserError(f"{self._path} is {PHASOR_COMTRADE if is_comtrade else PHASOR_TABLE}")
            raise UserError(f"{self._path}: {self._why_unusable(paced, window_s, nominal_hz)}")
        sampled_s = sum(one.rows * one.period_s for one in usable)
        if sum(one.duration_s for one in usable) > _MAX_IDLE_S + sampled_s / _LEAST_SHARE:
            raise UserError(
                f"{self._path} has samples for under 1 % of its time; check the times, or pass --rate"
            )
        if skipped := sum(one.rows for one in self.stretches) - sum(one.rows for one in usable):
            self._note(f"skipped {skipped:,} samples in parts too short or too slow to measure")
        if self._is_no_waveform and not self.other_tone_hz:
            raise UserError(
                f"{self._path}: no channel holds a sine near 50 or 60 Hz, and none is named as a voltage or "
                "a current; check the export and its times"
            )
        return usable

    def _why_unusable(self, paced: list[Stretch], window_s: float, nominal_hz: int) -> str:
        if self._recording.truncation:
            return f"{self._recording.truncation}, too few for a report; copy or export it again"
        longest = max(self.stretches, key=lambda one: one.rows, default=None)
        if longest and longest.duration_s >= window_s and longest not in paced:
            rate_hz = longest.grid()[1]
            limit = f"under eight samples a {nominal_hz} Hz cycle"
            if rate_hz > FASTEST_HZ:
                limit = f"over {FASTEST_HZ / 1e6:g} MHz"
            # Only a table's times can be in a unit that it does not name, unless they are dates.
            is_relative = isinstance(self._recording, WaveformCsv) and self._recording.origin_s < 1e9
            is_unit_in_doubt = is_relative and not 50 < rate_hz <= FASTEST_HZ
            remedy = f"export the waveforms at a {'higher' if rate_hz < FASTEST_HZ else 'lower'} rate"
            if is_unit_in_doubt:
                remedy = "if times are not in seconds, name the unit as in time_ms, or pass --rate"
            return f"its sample rate comes to {rate_hz:.6g} Hz, {limit}; {remedy}"
        longest_s = max((one.duration_s for one in self.stretches), default=0.0)
        return (
            f"it is too short: a report needs {window_s * 1e3:.0f} ms without a break, "
            f"and it has {longest_s * 1e3:.3g} ms; record for longer"
        )


def _tone_hz(samples: Samples, floor: float) -> float | None:
    """The strongest frequency in the first channel, if most of the power is near it."""
    values = np.nan_to_num(samples.values[:, 0])
    if len(values) < 64 or values.std() <= floor:
        return None
    power = np.abs(np.fft.rfft(values - values.mean())) ** 2
    peak = int(power.argmax())
    near = power[max(int(0.85 * peak) - 1, 0) : int(1.15 * peak) + 2].sum()
    step_s = float(np.median(np.diff(samples.time_s)))
    return peak / len(values) / step_s if peak > 1 and near > 0.7 * power.sum() and step_s > 0 else None
