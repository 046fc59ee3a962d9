"""A sound card as the converter, read through alsa-utils' arecord.

Left alone, arecord restarts the card after an overrun and splices the samples together. So it is told to
exit instead: its output then ends exactly where the loss begins, and we start it again.
"""

import os
import re
import select
import subprocess
from dataclasses import dataclass, replace

import numpy as np

from tinypmu.errors import UserError, listing

from .scans import Layout, Scans, ScanType
from .sources import PIPE_BYTES, Source, enlarge_pipe
from .system_clock import SystemClock

FORMATS = {"S16_LE": "le:s16/16", "S32_LE": "le:s32/32", "S24_3LE": "le:s24/24", "S24_LE": "le:s24/32"}
"""By ALSA's names, in the order in which they are tried."""
CLIPPED = 0.999
"""Of full scale. A converter with fewer bits than its format never reaches the format's largest count."""

_PERIOD_S, _BUFFER_S = 0.01, 0.5
_OPENING_MS = 5000
_SAID_CHARS = 4096
_MAX_SKEW = 0.002  # of a card's crystal


@dataclass(frozen=True)
class Alsa:
    device: str
    formats: tuple[str, ...]
    inputs: int
    channels: list[int]
    pulse: int | None

    def layout(self, format_name: str) -> Layout:
        return Layout.interleaved(
            ScanType.parse(FORMATS[format_name]), self.inputs, self.channels, self.pulse
        )


class AlsaSource(Source):
    """Its values are shares of full scale, whichever format the card has."""

    def __init__(self, card: Alsa, rate_hz: float, clock: SystemClock) -> None:
        super().__init__(f"alsa:{card.device}", -1, card.layout(card.formats[0]))
        self._card, self._rate_hz, self._clock = card, rate_hz, clock
        self._process: subprocess.Popen[bytes] | None = None
        self._has_overrun, self._said, self._count = False, "", 0

    def start(self) -> None:
        for format_name in self._card.formats:
            self._format, self.layout = format_name, self._card.layout(format_name)
            self._launch()
            poller = select.poll()
            poller.register(self._descriptor, select.POLLIN)
            has_ended = any(not events & select.POLLIN for _, events in poller.poll(_OPENING_MS))
            said = self._listen(has_ended)
            if not has_ended and "rate is not accurate" not in said:
                return
            if "format non available" not in said:
                break
        raise UserError(self._explain(said))

    def read(self) -> Scans:
        self._keep_pace()
        scans = super().read()
        said = self._listen(has_ended=scans is None)
        if scans is None:
            if "overrun" not in said:
                raise UserError(self._explain(said))
            self._has_overrun = True
            self._launch()
            return self.layout.decode(b"")
        self._count += len(scans.values)
        shares = scans.values[:, :-1]
        shares /= self.layout.channels[0].type.full_scale
        shares[np.abs(shares) > CLIPPED] = np.inf
        if self._has_overrun and len(shares):
            self._has_overrun = False
            return replace(scans, overflowed=True)
        return scans

    def close(self) -> None:
        if self._process:
            with self._process:
                self._process.kill()
            self._process = None

    def _launch(self) -> None:
        self.close()
        command = [
            *("arecord", f"--device={self._card.device}", "--file-type=raw", f"--format={self._format}"),
            *(f"--channels={self._card.inputs}", f"--rate={self._rate_hz:.0f}", "--disable-resample"),
            *(
                f"--period-time={1e6 * _PERIOD_S:.0f}",
                f"--buffer-time={1e6 * _BUFFER_S:.0f}",
                "--fatal-errors",
            ),
        ]
        try:
            self._process = process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=os.environ | {"LC_ALL": "C"},
                start_new_session=True,  # Ctrl-C is for us
            )
        except FileNotFoundError:
            raise UserError(f"{self.name} needs arecord; run sudo apt install alsa-utils") from None
        assert process.stdout and process.stderr
        self._descriptor, self._messages = process.stdout.fileno(), process.stderr
        os.set_blocking(self._messages.fileno(), False)
        enlarge_pipe(self._descriptor)
        self.partial_scan, self._said = b"", ""
        self._launched_ns, self._count = self._clock.monotonic_ns(), 0

    def _keep_pace(self) -> None:
        """A card is never ahead of the clock, but a device without a clock, such as a file, would be."""
        rate_hz = self._rate_hz * (1 + _MAX_SKEW)
        ahead_s = self._count / rate_hz - (self._clock.monotonic_ns() - self._launched_ns) / 1e9
        if ahead_s > 0:
            self._clock.sleep(ahead_s)
        due_scans = round((max(-ahead_s, 0) + _PERIOD_S) * rate_hz)
        self._read_bytes = min(due_scans * self.layout.scan_bytes, PIPE_BYTES)

    def _listen(self, has_ended: bool) -> str:
        """The last of what this arecord has said."""
        if has_ended and self._process:
            self._process.wait()
        self._said = (self._said + (self._messages.read() or b"").decode(errors="replace"))[-_SAID_CHARS:]
        return self._said

    def _explain(self, said: str) -> str:
        name, card = self.name, self._card
        if match := re.search(r"rate is not accurate.*got = (\d+)", said):
            return (
                f"{name} cannot sample at {self._rate_hz:g} Hz; set sample_rate_hz to 48000, or to {match[1]}"
            )
        if "format non available" in said:
            offered = re.findall(r"^- (\w+)", said, re.MULTILINE)
            return (
                f"{name} offers {listing(offered)}, not {listing(card.formats)}; set format, or use plughw:"
            )
        if "Channels count non available" in said:
            return (
                f"{name} cannot record {card.inputs} inputs; set columns to the number that it has."
                ' Two carry wiring = "single-phase" and the pulse'
            )
        cause = said.strip().rpartition("\n")[2].rpartition(": ")[2] or "arecord has stopped"
        if "audio open error" not in said:
            return f"cannot read {name}: {cause}; check that the card is plugged in"
        if "busy" in cause:
            return f"{name} is in use; stop the program or sound server that records from it"
        if "denied" in cause:
            return f"no permission to open {name}; run sudo usermod -aG audio $USER, and log in again"
        return f"cannot open {name}: {cause}; `arecord -l` lists the cards, and card NAME is alsa:hw:NAME"
