"""A client's side of one connection, without I/O: which commands to send, and why nothing arrives."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable, Sequence

from tinypmu.c37118 import Command, ConfigurationFrame, DataFrame, Event, UnreadFrame, encode_command
from tinypmu.c37118.frames import VERSION_2024_REASON, VERSION_2024_REMEDY
from tinypmu.c37118.receiver import Receiver
from tinypmu.links.address import DEFAULT_BAUD, Address
from tinypmu.links.details import Details

SILENCE_S = 5.0
ANNOUNCEMENT_S = 65.0  # a PMU that takes no commands sends its configuration once a minute
_RETRY_S = 0.7
_COMMAND_GAP_S = 0.2
_SAMPLE_BYTES = 8192
_DEFAULT_ID = 1
_REQUESTS = {1: Command.SEND_CFG1, 2: Command.SEND_CFG2, 3: Command.SEND_CFG3}
_FALLBACK_KINDS = (2, 2, 2, 3, 1)


class Conversation:
    """Sends one command at a time, since some devices reject two that share a packet."""

    def __init__(
        self, address: Address, pmus: Sequence[int], hold_s: float, now_s: float, wants_details: bool = False
    ) -> None:
        self.send: Callable[[bytes], None] | None = None
        self.heard_s = now_s
        """When data last came, or the link was opened."""
        self.has_data = False
        self._address = address
        self._commanded = address.kind != "nats" and not address.listens
        self._receiver = Receiver(hold_s, doubts=self._commanded)
        is_broker = address.kind == "nats"
        has_details = wants_details and (self._commanded or is_broker)
        self._details = Details(self._receiver.details_due, come_unasked=is_broker) if has_details else None
        self._details_asked_s = -math.inf
        self._is_2024 = False
        given = address.number("id")
        # A concentrator's stream has an ID code of its own, which may be none of its PMUs'.
        self._guesses = [given] if given is not None else [*pmus[:3], _DEFAULT_ID]
        self._stream_id: int | None = None
        self._period_s = 0.0
        self._attempts = 0
        self._framed_s = -math.inf
        # A serial port may belong to something else, so listen before writing a guess to it.
        self._asked_s = now_s if address.kind == "serial" and given is None and not pmus else -math.inf
        self._sample = b""

    def receive(self, chunk: bytes, now_s: float) -> list[Event]:
        events = self._receiver.feed(chunk)
        if not self.has_data and len(self._sample) < _SAMPLE_BYTES:
            self._sample += chunk[:_SAMPLE_BYTES]
        for event in events:
            if type(event) is DataFrame:
                self.heard_s, self.has_data, self._attempts = now_s, True, 0
            elif type(event) is ConfigurationFrame:
                self._period_s = 1 / (event.configuration.rate_hz or 1)
                if self._stream_id is None:
                    self._stream_id = event.stream_id
                    self._command(event.stream_id, Command.START, now_s)
            elif type(event) is UnreadFrame and event.reason == VERSION_2024_REASON:
                self._is_2024 = True
        if self._details:
            events = self._details.complete(events)
            if self._details.unasked and self.heard_s == now_s:
                self._ask_for_details(self._details, now_s)
        if not events and self._receiver.unconfigured:
            is_news = now_s - self._framed_s > _RETRY_S
            self._framed_s = now_s
            if is_news:
                self._asked_s, self._attempts = -math.inf, 0
                self.tick(now_s)
        return events

    def finish(self) -> list[Event]:
        if self._address.kind == "udp" and self._stream_id is not None:
            self._command(self._stream_id, Command.STOP, 0.0)  # nothing else tells it that we have gone
        return self._receiver.finish()

    def may_have_choked(self) -> bool:
        """Whether the data stopped when CFG-3 was asked for, a command that 2005's devices do not know."""
        return bool(self._receiver.details_due) and self.heard_s < self._details_asked_s + _RETRY_S

    def _ask_for_details(self, details: Details, now_s: float) -> None:
        self._details_asked_s = now_s
        self._command(details.ask(), Command.SEND_CFG3, now_s)

    def tick(self, now_s: float) -> None:
        if self._details and self._details.unasked and now_s - self._asked_s > _COMMAND_GAP_S:
            self._ask_for_details(self._details, now_s)
        if now_s - self._asked_s < _RETRY_S:
            return
        if waiting := self._receiver.unconfigured:
            self._ask(waiting[self._attempts % len(waiting)], self._attempts // len(waiting), now_s)
        elif self._stream_id is None:
            guesses = list(dict.fromkeys(self._guesses))
            self._ask(guesses[self._attempts % len(guesses)], self._attempts // len(guesses), now_s)
        elif now_s - self.heard_s > _RETRY_S + 2 * self._period_s:
            # The device may have restarted, perhaps with other channels.
            self._guesses, self._stream_id = [self._stream_id], None
            self._ask(self._guesses[0], 0, now_s)

    def _ask(self, stream_id: int, attempt: int, now_s: float) -> None:
        kind = self._address.number("cfg") or _FALLBACK_KINDS[attempt % len(_FALLBACK_KINDS)]
        self._attempts += 1
        self._command(stream_id, _REQUESTS[kind], now_s)

    def _command(self, stream_id: int, command: Command, now_s: float) -> None:
        self._asked_s = now_s
        if self._commanded and self.send:
            self.send(encode_command(stream_id, command, time.time()))

    def is_overdue(self, now_s: float) -> bool:
        is_waiting = self._receiver.unconfigured and now_s - self._framed_s < SILENCE_S
        return now_s - self.heard_s > (ANNOUNCEMENT_S if is_waiting else SILENCE_S + 2 * self._period_s)

    def diagnosis(self) -> str:
        """Why no data comes, and what to do."""
        address, name = self._address, self._address.name
        if self._is_2024 and not self.has_data:
            return f"{name} sends {VERSION_2024_REASON}; {VERSION_2024_REMEDY}"
        if self._receiver.unconfigured:
            return (
                f"{name} sends data but no configuration for it; let it take commands or send CFG-2 unasked"
            )
        if self.has_data:
            return f"{name} has fallen silent; check the device's power and its link"
        if self._period_s:
            return f"{name} sent its configuration but no data; check that it is measuring"
        if self._sample:
            return _diagnose_bytes(address, self._sample)
        if address.kind == "serial":
            return f"{name} is silent; check the cable and that the firmware runs, or give its ID code (--id)"
        if address.kind == "nats":
            return f"no frames come from {name}; start a gateway with --publish"
        if address.listens:
            return (
                f"nothing arrives at {address.host} port {address.port}; send the PMU's data there, "
                f"or listen on every interface with udp://0.0.0.0:{address.port}"
            )
        asked = ", ".join(map(str, dict.fromkeys(self._guesses)))
        return f"{name} does not answer to ID code {asked}; give the stream's own (--id N, or ?id=N)"


def _diagnose_bytes(address: Address, sample: bytes) -> str:
    name = address.name
    starts = Counter(re.findall(rb"\xaa[\x01\x02]..", sample, re.DOTALL))
    if starts and max(starts.values()) >= 3:
        return f"every frame from {name} is damaged; look for noise on the line, or lower the baud rate"
    if re.fullmatch(rb"[\t\r\n\x1b -~]{12,}", sample.translate(None, b"\0")):
        words = " ".join(sample.decode().split())[:40]
        return f"{name} sends text ({words!r}), not C37.118; choose the PMU's port, or flash its firmware"
    if address.kind == "serial":
        baud = address.number("baud") or DEFAULT_BAUD
        return f"{name} sends no C37.118 frame at {baud} baud; set the device's rate (--baud N, or ?baud=N)"
    return f"{name} sends something other than C37.118; check the port number"
