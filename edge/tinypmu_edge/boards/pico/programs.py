"""The PIO programs. Each instruction takes one cycle at 48 MHz, plus its [delay]."""

# ruff: noqa: F821
# mypy: disable-error-code="name-defined, call-overload, call-arg, arg-type, attr-defined"

from rp2 import PIO, asm_pio

COUNTER_MASK = (1 << 29) - 1
COUNTER_LAG_TICKS = 1  # the input's synchroniser, and the decrement that follows the edge


@asm_pio()
def count_to_pulse() -> None:
    """Count down from zero, once every second cycle on every path, and push the count at each rising edge."""
    set(x, 0)
    jmp("high")
    label("rise")
    jmp(x_dec, "take")
    label("take")
    in_(x, 29)
    jmp(x_dec, "give")
    label("give")
    push(noblock)
    label("high")
    jmp(x_dec, "still_high")
    label("still_high")
    jmp(pin, "high")
    wrap_target()
    jmp(x_dec, "still_low")
    label("still_low")
    jmp(pin, "rise")


AD7606_LAST_BIT_CYCLES = 1294  # from the rising edge of CONVST
AD7606_FIXED_CYCLES = 1309  # of a sample's period


@asm_pio(set_init=PIO.OUT_HIGH, sideset_init=(PIO.OUT_HIGH, PIO.OUT_HIGH), autopush=True, push_thresh=16)
def read_ad7606() -> None:
    """Set is CONVST; side-set is SCLK (2) and CS (1). It is first sent the cycles to wait per sample."""
    pull().side(3)
    wrap_target()
    set(pins, 0).side(3)[3]
    set(pins, 1).side(3)
    set(x, 31).side(3)
    label("converting")
    jmp(x_dec, "converting").side(3)[7]
    jmp(pin, "halt").side(3)  # still BUSY after 5.4 us: a read would give the sample before
    set(y, 7).side(2)[3]
    label("channel")
    set(x, 15).side(2)
    label("bit")
    in_(pins, 1).side(0)[3]
    jmp(x_dec, "bit").side(2)[3]
    jmp(y_dec, "channel").side(2)
    mov(x, osr).side(3)
    label("waiting")
    jmp(x_dec, "waiting").side(3)
    wrap()
    label("halt")
    jmp("halt").side(3)
