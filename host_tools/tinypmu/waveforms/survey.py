"""The first pass over a recording: it proves every row readable and learns what the firmware must be told."""

from collections.abc import Iterator, Sequence

import numpy as np

from tinypmu.errors import Note, UserError
from tinypmu.waveforms.channels import Phases, choose_channels, names_of
from tinypmu.waveforms.probe import Probe
from tinypmu.waveforms.recording import MIN_RATE_HZ, Channel, Recording, Samples
from tinypmu.waveforms.stretches import Stretch, StretchFinder
from tinypmu_edge.settings import MAX_CURRENT_GROUPS

FASTEST_HZ = 100e6
_MAX_IDLE_S = 120  # with the share below, bounds the work that a few scattered rows can cause
_LEAST_SHARE = 0.01


class Survey:
    def __init__(self, recording: Recording, wanted: Sequence[str], note: Note) -> None:
        self._recording, self._note, self._path = recording, note, recording.files[0]
        self.voltages, currents = choose_channels(self._path, recording.channels, wanted, note)
        if left := currents[MAX_CURRENT_GROUPS:]:
            note(f"leaving out {len(left)} of {len(currents)} sets of currents; --channels chooses others")
        sets = [self.voltages, *currents[:MAX_CURRENT_GROUPS]]

        finder, probe = StretchFinder(recording.max_gap_s), Probe()
        present = np.zeros(3 * len(sets), int)
        for samples in recording.read([channel for phases in sets for channel in phases]):
            finder.add(samples.time_s)
            probe.add(samples)
            present += (~np.isnan(samples.values)).sum(axis=0)
        self.stretches = finder.finish()
        self.floor_volts = max(channel.noise_floor for channel in self.voltages)
        tone = probe.finish()
        self.tone = tone if probe.level_volts > self.floor_volts else None
        self.currents = self._with_samples(sets[1:], present[3:].reshape(-1, 3))
        points = sum(stretch.span + 1 for stretch in self.stretches)
        self.lost_share = 1 - present[:3].mean() / points if points else 0.0
        """Of the voltages, within the stretches."""

        self._offsets = np.zeros(len(self.channels))
        if self.tone and np.abs(self.tone.offsets).max() > np.abs(self.tone.phasors).max() / 2:
            self._offsets[:3] = self.tone.offsets  # raw counts of a unipolar converter, most likely
            note(f"taking a DC offset of about {self.tone.offsets.mean():.4g} off {names_of(self.voltages)}")

        if absent := [one for one, count in zip(self.voltages, present, strict=False) if not count]:
            note(f"{names_of(absent)}: no samples at all; a valid report needs all three phases")
        if recording.truncation:
            note(f"{self._path}: {recording.truncation}")
        if self.tone and (fault := self.tone.wiring_fault()):
            note(f"check the wiring of {names_of(self.voltages)}: {fault}")
        if odd := next((one for one in self.channels if one.unit and not one.kind), None):
            note(f"{odd.name} is in {odd.unit[:40]!r}, not volts or amperes; its values are left as they are")

    @property
    def channels(self) -> list[Channel]:
        return [channel for phases in [self.voltages, *self.currents] for channel in phases]

    def read(self) -> Iterator[Samples]:
        """The second pass: the same rows, with the columns of `channels`."""
        for samples in self._recording.read(self.channels):
            yield samples._replace(values=samples.values - self._offsets)

    def _with_samples(self, currents: list[Phases], present: np.ndarray) -> list[Phases]:
        """One channel that is lost throughout would make every report invalid."""
        empty = [phases for phases, counts in zip(currents, present, strict=True) if not counts.all()]
        if empty:
            self._note(f"leaving out {'; '.join(map(names_of, empty))}: a phase has no samples")
        return [phases for phases in currents if phases not in empty]

    def nominal_hz(self, asked_hz: int | None) -> int:
        """The user's word, else the file's unless the signal belies it, else the signal's."""
        found_hz, declared_hz = self.tone and self.tone.frequency_hz, self._recording.nominal_hz
        if asked_hz:
            if found_hz and abs(found_hz - asked_hz) > 7:
                self._note(f"the signal is near {found_hz:.0f} Hz, far from --nominal {asked_hz}")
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

    def measurable(self, window_s: float) -> list[Stretch]:
        """The stretches that are fast enough, and long enough for one window."""
        paced = [one for one in self.stretches if MIN_RATE_HZ - 0.5 <= one.grid()[1] <= FASTEST_HZ]
        usable = [one for one in paced if one.duration_s >= window_s]
        if not usable:
            raise UserError(f"{self._path}: {self._why_unusable(paced, window_s)}")
        sampled_s = sum(one.rows * one.period_s for one in usable)
        if sum(one.duration_s for one in usable) > _MAX_IDLE_S + sampled_s / _LEAST_SHARE:
            raise UserError(
                f"{self._path} has samples for under 1 % of its time; check the times, or pass --rate"
            )
        if skipped := sum(one.rows for one in self.stretches) - sum(one.rows for one in usable):
            self._note(f"skipped {skipped:,} samples in parts too short or too slow to measure")
        return usable

    def _why_unusable(self, paced: list[Stretch], window_s: float) -> str:
        if self._recording.truncation:
            return f"{self._recording.truncation}, too few for a report; copy or export it again"
        longest = max(self.stretches, key=lambda one: one.rows, default=None)
        if longest and longest.rows > 1 and longest not in paced:
            return (
                f"its sample rate comes to {longest.grid()[1]:.6g} Hz, outside {MIN_RATE_HZ} Hz to "
                f"{FASTEST_HZ / 1e6:g} MHz; if times are not in seconds, name the unit as in time_ms, "
                "or pass --rate"
            )
        longest_s = max((one.duration_s for one in paced), default=0.0)
        return (
            f"it is too short: a report needs {window_s * 1e3:.0f} ms without a break, "
            f"and it has {longest_s * 1e3:.3g} ms; record for longer"
        )
