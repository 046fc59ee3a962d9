// rp2350js's RP2040 or RP2350, with what a PMU needs of its peripherals put right. Only core 0 runs.
'use strict';

const { attachFlash } = require('./flash');
const { completeCortexM33 } = require('./m33');
const { BasePeripheral, RP2040, RP2350 } = require('./library')();

// Peripherals are keyed by their address without its low 12 bits.
const LAYOUTS = {
  RP2040: { psm: 0x40010, pll: 0x40028, timer: 0x40054, watchdog: 0x40058, core1: 1 << 16, watchdogHz: 2e6 },
  RP2350: { psm: 0x40018, pll: 0x40050, timer: 0x400b0, watchdog: 0x400d8, core1: 1 << 24, watchdogHz: 1e6 },
};
const CRYSTAL_HZ = 12e6;
const FLASH_AT = 0x10000000;
const UART_LEVEL = 4; // bytes in the FIFO that raise its interrupt, as MicroPython sets it

/** The system clock follows it. */
class Pll extends BasePeripheral {
  feedback = 125;
  dividers = (6 << 16) | (2 << 12);

  readUint32(offset) {
    const LOCKED = 0x80000001;
    return { 0: LOCKED, 8: this.feedback, 12: this.dividers }[offset] ?? 0;
  }

  writeUint32(offset, value) {
    if (offset === 8) this.feedback = value;
    if (offset === 12) this.dividers = value;
    this.rp2040.clkSys = (CRYSTAL_HZ * this.feedback) / ((this.dividers >> 16) & 7) / ((this.dividers >> 12) & 7);
  }
}

/** A soft reset switches core 1 off and on, and waits for the word that its boot ROM then sends. */
class PowerStates extends BasePeripheral {
  off = 0;

  readUint32(offset) {
    return offset === 4 ? this.off : 0xffffffff;
  }

  writeUint32(offset, value) {
    if (offset !== 4) return;
    if (this.off & ~value & this.core1) this.rp2040.sio.sioCore[0].rxFIFO.push(0);
    this.off = value;
  }
}

/** pico-sdk takes an alarm that fires before its microsecond for one still to come, and sleeps without any. */
function neverEarly(timer) {
  const write = timer.writeUint32.bind(timer);
  timer.writeUint32 = (offset, value) => {
    write(offset, value);
    const alarm = timer.alarms[(offset - 0x10) / 4];
    const { nanos } = timer.clock;
    const micros = Math.floor(nanos / 1000);
    alarm?.clockAlarm.schedule(Math.max(1000 * (micros + ((value - micros) >>> 0)) + 1 - nanos, 0));
  };
}

/** The library's round robin picks the wrong inputs, and its DMA request sticks. */
function repairAdc(mcu) {
  const { adc } = mcu;
  Object.defineProperty(adc, 'activeChannel', {
    get: () => (adc.cs >> 12) & 15,
    set: (channel) => (adc.cs = (adc.cs & ~0xf000) | (channel << 12)),
  });
  const write = adc.writeUint32.bind(adc);
  adc.writeUint32 = (offset, value) => {
    write(offset, value);
    if (!(adc.fcs & 8)) mcu.dma_clearDREQ(adc.adc_dreq);
  };
}

/** `flash` is the content of the flash memory, which outlasts a reset. */
function makeChip(name, flash, onWatchdog) {
  const layout = LAYOUTS[name];
  const mcu = name === 'RP2040' ? new RP2040() : new RP2350({ coreArch: 'arm' });
  const { peripherals, core0 } = mcu;
  mcu.logger = { debug() {}, info() {}, warn() {}, error() {} };
  mcu.clkPeri = 48e6; // as `machine.freq` leaves it
  mcu.flash.set(flash);
  attachFlash(mcu);
  peripherals[layout.pll] = new Pll(mcu, 'PLL_SYS');
  peripherals[layout.psm] = Object.assign(new PowerStates(mcu, 'PSM'), { core1: layout.core1 });
  peripherals[layout.watchdog].timer.frequency = layout.watchdogHz;
  peripherals[layout.watchdog].onWatchdogTrigger = onWatchdog;
  neverEarly(peripherals[layout.timer]);
  repairAdc(mcu);
  for (const uart of mcu.uart) {
    // The library's transmit interrupt cannot be cleared.
    uart.checkInterrupts = () =>
      mcu.setInterrupt(uart.irq, !!(uart.interruptStatus & uart.interruptMask) && uart.rxFIFO.itemCount >= UART_LEVEL);
  }
  core0.fireSEV = () => (core0.eventRegistered = true); // SEV signals its own core too
  mcu.setInterrupt = (irq, level) => core0.setInterrupt(irq, level);

  if (name === 'RP2040') {
    core0.PC = FLASH_AT;
  } else {
    const [info, PACKAGE, RP2350A] = [peripherals[0x40000], 4, 1];
    const read = info.readUint32.bind(info);
    info.readUint32 = (offset) => (offset === PACKAGE ? RP2350A : read(offset));
    completeCortexM33();
  }
  return mcu;
}

module.exports = { makeChip };
