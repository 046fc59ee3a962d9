"""Make the kernels' buffers, at start-up."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer, Kernels


def slot_names(kernels: "Kernels", layout: str) -> list[str]:
    """Dotted where records nest. A layout gives a nested one as name:Layout, and its base as :Layout."""
    names = []
    for field in kernels.LAYOUTS[layout].split():
        if ":" in field:
            name, inner = field.split(":")
            names += [name + "." + slot if name else slot for slot in slot_names(kernels, inner)]
        else:
            names.append(field)
    return names


def record(kernels: "Kernels", layout: str, values: dict[str, float] | None = None) -> "Buffer":
    names = slot_names(kernels, layout)
    buffer = kernels.floats(len(names))
    for name, value in (values or {}).items():
        buffer[names.index(name)] = value
    return buffer


def rows(kernels: "Kernels", layout: str, count: int) -> "Buffer":
    return kernels.floats(count * len(slot_names(kernels, layout)))
