"""Where scans come from: a pipe, or the buffer of an IIO device."""

import fcntl
import math
import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tinypmu.errors import UserError

from .scans import Column, Layout, Scans, ScanType

PIPE_BYTES = 1 << 20  # the most that an ordinary user may ask for
_BUFFER_S = 2.0
_WAKE_S = 0.004
_TIMESTAMP = "timestamp"


class Source:
    """A read takes all that is waiting, so its last scan is as fresh as any."""

    def __init__(self, name: str, descriptor: int, layout: Layout, capacity_scans: float = math.inf) -> None:
        self.name, self.layout = name, layout
        self._descriptor, self._capacity_scans = descriptor, capacity_scans
        self._read_bytes = PIPE_BYTES if capacity_scans == math.inf else capacity_scans * layout.scan_bytes
        self.partial_scan = b""

    def fileno(self) -> int:
        return self._descriptor

    def start(self) -> None:
        """Called when the loop is ready for samples."""

    def read(self) -> Scans | None:
        """None at the end."""
        try:
            chunk = os.read(self._descriptor, int(self._read_bytes))
        except BlockingIOError:
            return self.layout.decode(b"")
        except OSError as error:
            raise UserError(f"cannot read {self.name}: {error.strerror}; check the converter") from error
        if not chunk:
            return None
        waiting = self.partial_scan + chunk
        count = len(waiting) // self.layout.scan_bytes
        self.partial_scan = waiting[count * self.layout.scan_bytes :]
        return self.layout.decode(waiting[: count * self.layout.scan_bytes], count >= self._capacity_scans)

    def close(self) -> None:
        os.close(self._descriptor)


def open_pipe(path: Path | None, layout: Layout) -> Source:
    """Without a path, standard input."""
    name = "standard input" if path is None else str(path)
    descriptor = os.dup(0) if path is None else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    mode = os.fstat(descriptor).st_mode
    if not (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)):
        os.close(descriptor)
        raise UserError(
            f"{name} is not a pipe; pipe live samples in, or name a device as source under [linux];"
            " tinypmu replay reads recordings"
        )
    enlarge_pipe(descriptor)
    return Source(name, descriptor, layout)


def enlarge_pipe(descriptor: int) -> None:
    with suppress(OSError, AttributeError):
        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, PIPE_BYTES)


def _get(attribute: Path) -> str:
    return attribute.read_text().strip() if attribute.exists() else ""


def _set(attribute: Path, value: object, remedy: str = "see dmesg for the driver's reason") -> None:
    try:
        attribute.write_text(f"{value}\n")
    except OSError as error:
        remedy = "run as root, as the service does" if isinstance(error, PermissionError) else remedy
        raise UserError(f"cannot write {value} to {attribute}: {error.strerror}; {remedy}") from error


def _find_device(root: Path, name: str) -> Path:
    devices = sorted((root / "sys/bus/iio/devices").glob("iio:device*"))
    found = [path for path in devices if name in (path.name, _get(path / "name"), _get(path / "label"))]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(f"{path.name} ({_get(path / 'name')})" for path in found or devices)
    remedy = (
        f"choose from {listed}"
        if listed
        else "load the converter's driver, or name a sound card as alsa:hw:NAME"
    )
    raise UserError(f"there is {'more than one' if found else 'no'} IIO device {name!r}; {remedy}")


def _lay_out(elements: Path, enabled: Sequence[str]) -> tuple[dict[str, list[Column]], int]:
    """As the kernel's iio_compute_scan_bytes: each element aligns to its size, the scan to the largest."""
    columns, offset, largest = {}, 0, 1
    try:
        for name in sorted(enabled, key=lambda name: int(_get(elements / f"in_{name}_index"))):
            kind = ScanType.parse(_get(elements / f"in_{name}_type"))
            size = kind.storage_bytes * kind.repeat
            if size & (size - 1):
                raise ValueError(f"{name} takes {size} bytes, which kernels pad in different ways")
            offset += -offset % size
            one = replace(kind, repeat=1)
            columns[name] = [Column(at, one) for at in range(offset, offset + size, kind.storage_bytes)]
            offset, largest = offset + size, max(largest, size)
    except ValueError as error:
        raise UserError(f"{elements}: {error}; pipe this converter's samples in instead") from error
    return columns, offset + -offset % largest


class IioSource(Source):
    def __init__(
        self, root: Path, name: str, channels: Sequence[str], pulse: str | None, stamped: bool, rate_hz: float
    ) -> None:
        device = _find_device(root, name)
        self._buffer = elements = device / "buffer0"
        if not self._buffer.is_dir():  # before Linux 5.11
            self._buffer, elements = device / "buffer", device / "scan_elements"
        offered = sorted(path.name[3:-3] for path in elements.glob("in_*_en"))
        if not offered:
            raise UserError(f"the driver of {name} has no buffered mode; pipe its samples in instead")
        enabled = [*channels, *filter(None, [pulse])]
        for channel in enabled:
            if channel not in offered or channel == _TIMESTAMP:
                choices = ", ".join(each for each in offered if each != _TIMESTAMP)
                raise UserError(f"{name} has no channel {channel!r}; choose from {choices}")
        stamped = stamped and _TIMESTAMP in offered
        enabled += [_TIMESTAMP] * stamped
        capacity = 1 << int(_BUFFER_S * rate_hz).bit_length()  # the kernel rounds up to a power of two

        # The node opens only once, so another program's capture is refused before it is disturbed.
        node = root / "dev" / device.name
        try:
            descriptor = os.open(node, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            remedy = "run as root, and stop any other program that reads it"
            raise UserError(f"cannot open {node}: {error.strerror}; {remedy}") from error
        try:
            _set(self._buffer / "enable", 0)
            for channel in sorted(offered, key=enabled.__contains__):  # off first: some exclude others
                _set(elements / f"in_{channel}_en", int(channel in enabled))
            if stamped:
                _set(device / "current_timestamp_clock", "monotonic")  # which is never stepped
            _set(self._buffer / "length", capacity)
            with suppress(UserError):  # some drivers fix it
                _set(self._buffer / "watermark", math.ceil(_WAKE_S * rate_hz))
            columns, scan_bytes = _lay_out(elements, enabled)
        except UserError:
            os.close(descriptor)
            raise
        layout = Layout(
            scan_bytes,
            [column for channel in channels for column in columns[channel]],
            columns[pulse][0] if pulse else None,
            columns[_TIMESTAMP][0] if stamped else None,
        )
        super().__init__(name, descriptor, layout, capacity)

    def start(self) -> None:
        trigger = self._buffer.parent / "trigger/current_trigger"
        if trigger.exists() and not _get(trigger):
            remedy = f"write a trigger's name to {trigger}"
        else:
            remedy = "the driver may not offer these channels together; see dmesg"
        _set(self._buffer / "enable", 1, remedy)

    def close(self) -> None:
        with suppress(UserError):  # it may have been unplugged
            _set(self._buffer / "enable", 0)
        super().close()
