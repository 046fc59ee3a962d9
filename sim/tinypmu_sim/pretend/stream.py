"""A world's PMUs on the shipped firmware, as one C37.118 stream that starts with all of them locked."""

from collections import deque
from collections.abc import Iterator

from tinypmu.c37118 import (
    Command,
    ConfigurationFrame,
    DataFrame,
    Decoder,
    encode_command,
    encode_configuration,
)
from tinypmu.firmware.hosted import HostedPmu
from tinypmu.gateway.concentrator import Concentrator
from tinypmu.report import Snapshot
from tinypmu_sim.pretend.clock import EndlessRig
from tinypmu_sim.pretend.world import World

STREAM_ID = 1
LEAD_IN_S = 5.5
"""A board starts in 1970, and needs a few pulses to lock."""

_LEAD_OUT_S = 1.0


class _Board:
    def __init__(self, rig: EndlessRig, block_s: float) -> None:
        self._hosted, self._decoder = HostedPmu(rig.settings, rig.start, rig.pulses()), Decoder()
        self._blocks = rig.blocks(round(block_s * rig.settings.sample_rate_hz))
        self._hosted.link.commands += encode_command(rig.settings.id_code, Command.SEND_CFG3)
        self._frames: deque[DataFrame] = deque()
        self.configurations: dict[int, ConfigurationFrame] = {}

    def frame_from(self, time_s: float) -> DataFrame:
        """Run until there is a frame that is no earlier."""
        while not self._frames or self._frames[0].reports[0].time_s < time_s:
            if self._frames:
                self._frames.popleft()
                continue
            for event in self._decoder.feed(self._hosted.feed(next(self._blocks))):
                if isinstance(event, DataFrame):
                    self._frames.append(event)
                elif isinstance(event, ConfigurationFrame):
                    self.configurations[event.kind] = event
        return self._frames[0]


class Stream(Concentrator):
    """One PMU's data frames are its own, byte for byte. Several are concentrated, as a gateway would."""

    def __init__(self, world: World, epoch: int, seconds: float, block_s: float) -> None:
        pmus = [pmu.id for pmu in world.site.pmus]
        self.stream_id = pmus[0] if world.is_alone else STREAM_ID
        super().__init__(pmus, self.stream_id, None)
        self.epoch, self._seconds, self._rate = epoch, seconds, world.report_rate
        lasting_s = LEAD_IN_S + 1.001 * seconds + _LEAD_OUT_S
        self._boards = [
            _Board(world.rig(pmu, epoch, -LEAD_IN_S, lasting_s), block_s) for pmu in world.site.pmus
        ]
        self._frames_now = [board.frame_from(epoch) for board in self._boards]
        for board in self._boards:
            self.learn(board.configurations[3].configuration, pmus)

    def dated_configuration(self) -> bytes:
        """For the start of a file: CFG-2, if that can hold so many channels."""
        frame = self.configuration_frame(2)
        (event,) = Decoder().feed(frame)
        assert isinstance(event, ConfigurationFrame)
        return encode_configuration(event.configuration, event.kind, self.epoch)

    def snapshots(self) -> Iterator[Snapshot]:
        number = 0
        while number < self._seconds * self._rate - 1e-6:
            time_s = self.epoch + number / self._rate
            self._frames_now = [board.frame_from(time_s - 1e-4) for board in self._boards]
            reports = (frame.reports[0] for frame in self._frames_now)
            # A clock that steps, as GPS returns, may skip a report.
            if due := {report.pmu: report for report in reports if report.time_s < time_s + 1e-4}:
                yield Snapshot(time_s, due)
            number += 1

    def data_frame(self, snapshot: Snapshot) -> bytes:
        """For the latest of `snapshots`."""
        return self._frames_now[0].raw if len(self._boards) == 1 else super().data_frame(snapshot)
