"""Adds what only CFG-3 says, such as the class, to streams that are read by their CFG-2.

The CFG-2 stays in force: a device's CFG-3 may spell the channels' names differently, or be faulty.
"""

from dataclasses import replace

from tinypmu.c37118 import Configuration, ConfigurationFrame, DataFrame, Event
from tinypmu.c37118.configuration import with_details

_MAX_STREAMS = 4096


class Details:
    """`due` is the decoder's `details_due`. From a broker, a CFG-3 follows its CFG-2 or never comes."""

    def __init__(self, due: set[int], come_unasked: bool) -> None:
        self.unasked: set[int] = set()
        self._due, self._come_unasked = due, come_unasked
        self._plain: dict[int, ConfigurationFrame] = {}
        self._completed: dict[int, Configuration] = {}

    def ask(self) -> int:
        """The ID code of a stream, whose CFG-3 the caller must now request."""
        stream_id = self.unasked.pop()
        self._due.add(stream_id)
        return stream_id

    def complete(self, events: list[Event]) -> list[Event]:
        """The events, with details in each CFG-2. A CFG-3 that brings them becomes that CFG-2 once more."""
        for index, event in enumerate(events):
            if type(event) is ConfigurationFrame:
                events[index] = self._complete(event)
            elif self._come_unasked and type(event) is DataFrame:
                self._due.discard(event.stream_id)
        return events

    def _complete(self, frame: ConfigurationFrame) -> ConfigurationFrame:
        stream_id, plain = frame.stream_id, self._plain.get(frame.stream_id)
        if frame.in_force:
            if not plain or plain.configuration != frame.configuration:
                self._plain.pop(stream_id, None)
                self._completed.pop(stream_id, None)
            if frame.kind != 2 or len(self._plain) > _MAX_STREAMS:
                return frame
            if self._come_unasked:
                self._due.add(stream_id)
            elif stream_id not in self._plain:
                self.unasked.add(stream_id)
            plain = self._plain[stream_id] = frame
        elif plain and frame.kind == 3:
            self._completed[stream_id] = with_details(plain.configuration, frame.configuration)
        else:
            return frame
        return replace(plain, configuration=self._completed.get(stream_id, plain.configuration))
