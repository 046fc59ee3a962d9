"""Read the code in a .mpy file of version 6."""

import io

BYTECODE, NATIVE, VIPER, ASSEMBLER = range(4)


def functions(mpy: bytes) -> list[tuple[int, bytes]]:
    """The kind and the code of the module, then of each class, function and comprehension, in order."""
    file, found = io.BytesIO(mpy), []

    def number() -> int:
        value = 0
        while True:
            byte = file.read(1)[0]
            value = value << 7 | byte & 0x7F
            if byte < 0x80:
                return value

    def skip_constant() -> None:
        kind = file.read(1)[0]
        if kind == 10:  # a tuple
            for _ in range(number()):
                skip_constant()
        elif kind >= 5:  # str and bytes, which end in a zero; then numbers, as text
            file.read(number() + (kind < 7))

    def read_function() -> None:
        header = number()
        kind, code = header & 3, file.read(header >> 3)
        for _ in range({BYTECODE: 0, NATIVE: 1, VIPER: 1, ASSEMBLER: 3}[kind]):
            number()
        found.append((kind, code))
        for _ in range(number() if header & 4 else 0):
            read_function()

    if file.read(4)[:2] != b"M\x06":
        raise ValueError("not a .mpy file of version 6")
    names, constants = number(), number()
    for _ in range(names):
        length = number()
        file.read(0 if length & 1 else (length >> 1) + 1)  # odd: a name that MicroPython has built in
    for _ in range(constants):
        skip_constant()
    read_function()
    return found
