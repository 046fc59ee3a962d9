"""Takes one PMU out of a stream, as a stream of its own. Its values keep every bit."""

from binascii import crc_hqx
from contextlib import suppress
from dataclasses import replace

from tinypmu.c37118.configuration import (
    Configuration,
    encode_configuration,
    parse_configuration,
    without_details,
)
from tinypmu.c37118.data import block_bytes
from tinypmu.c37118.frames import CHECKSUM_BYTES, CHECKSUM_START, HEAD, MIN_FRAME_BYTES


class SinglePmu:
    def __init__(self, configuration: Configuration, index: int) -> None:
        pmu = configuration.pmus[index]
        self.pmu, self.index = pmu.pmu, index
        alone = replace(configuration, stream_id=pmu.pmu, pmus=(pmu,))
        plain = replace(alone, pmus=(without_details(pmu),))
        cfg2, cfg3 = _faithful_cfg2(plain), encode_configuration(alone, 3)
        self.configuration_frame = cfg2 or cfg3
        self.details_frame = cfg3 if cfg2 and alone != plain else b""
        """A CFG-3, if it says more than `configuration_frame`."""
        start = HEAD.size + sum(map(block_bytes, configuration.pmus[:index]))
        self._block = slice(start, start + block_bytes(pmu))
        self._size_and_id = (MIN_FRAME_BYTES + block_bytes(pmu)).to_bytes(2) + pmu.pmu.to_bytes(2)

    def data_frame(self, shared: bytes) -> bytes:
        frame = shared[:2] + self._size_and_id + shared[6 : HEAD.size] + shared[self._block]
        return frame + crc_hqx(frame, CHECKSUM_START).to_bytes(CHECKSUM_BYTES)


def _faithful_cfg2(configuration: Configuration) -> bytes | None:
    """Every client reads CFG-2, but it may lose a long name or a scale."""
    with suppress(ValueError):
        frame = encode_configuration(configuration)
        if (
            parse_configuration(configuration.stream_id, 2, frame[HEAD.size : -CHECKSUM_BYTES])
            == configuration
        ):
            return frame
    return None
