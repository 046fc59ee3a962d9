"""Make the kernels' buffers, at start-up."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer, Kernels


def record(kernels: "Kernels", layout: str, values: dict[str, float] | None = None) -> "Buffer":
    names = kernels.LAYOUTS[layout].split()
    buffer = kernels.floats(len(names))
    for name, value in (values or {}).items():
        buffer[names.index(name)] = value
    return buffer


def rows(kernels: "Kernels", layout: str, count: int) -> "Buffer":
    return kernels.floats(count * slot_count(kernels, layout))


def slot_count(kernels: "Kernels", layout: str) -> int:
    return len(kernels.LAYOUTS[layout].split())
