"""IEEE C37.118.2 frames, 2005 and 2011, without I/O. See docs/streams.md."""

from tinypmu.c37118.configuration import (
    AnalogChannel,
    Configuration,
    ConfigurationFrame,
    DigitalWord,
    Format,
    PhasorChannel,
    PmuConfiguration,
    encode_configuration,
)
from tinypmu.c37118.data import DataFrame
from tinypmu.c37118.data_writer import encode_data
from tinypmu.c37118.decoder import Decoder, Event
from tinypmu.c37118.frames import (
    Command,
    CommandFrame,
    Discarded,
    HeaderFrame,
    UnreadFrame,
    encode_command,
    encode_header,
)

__all__ = [
    "AnalogChannel",
    "Command",
    "CommandFrame",
    "Configuration",
    "ConfigurationFrame",
    "DataFrame",
    "Decoder",
    "DigitalWord",
    "Discarded",
    "Event",
    "Format",
    "HeaderFrame",
    "PhasorChannel",
    "PmuConfiguration",
    "UnreadFrame",
    "encode_command",
    "encode_configuration",
    "encode_data",
    "encode_header",
]
