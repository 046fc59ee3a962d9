"""A baseline for the translator: the same operations as C, through gcc."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from tinypmu.firmware.translate.trace import Program

_FORMS = {"neg": "-{}", "select": "{} < {} ? {} : {}"} | {op: f"{{}} {op} {{}}" for op in "+-*/"}
_FLAGS = "-O2 -mcpu=cortex-m33 -mfloat-abi=hard -ffp-contract=off -nostdlib"


def machine_code(program: Program) -> bytes | None:
    """None if the cross-compiler is not installed."""
    if not (gcc := shutil.which("arm-none-eabi-gcc")):
        return None
    lines = []
    for value in program.values:
        if value.op == "slot":
            expression = f"{value.leaf.argument.name}[{value.leaf.index}]"
        elif value.op == "const":
            expression = f"{value.leaf!r}f"
        else:
            expression = _FORMS[value.op].format(*(f"v{operand.order}" for operand in value.operands))
        lines.append(f"float v{value.order} = {expression};")
    lines += [
        f"{slot.argument.name}[{slot.index}] = v{value.order};" for slot, value in program.stores.items()
    ]
    parameters = ", ".join(f"float *restrict {argument.name}" for argument in program.arguments)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "step.c").write_text(f"void _start({parameters}) {{ {' '.join(lines)} }}")
        subprocess.run([gcc, *_FLAGS.split(), "step.c"], cwd=folder, check=True)
        subprocess.run(
            [gcc.replace("-gcc", "-objcopy"), "-Obinary", "a.out", "step.bin"], cwd=folder, check=True
        )
        return Path(folder, "step.bin").read_bytes()
