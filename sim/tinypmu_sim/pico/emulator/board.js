// The chip, its USB host and what is wired to it. Its public methods are the requests of board.py.
'use strict';

const parts = require('./parts');
const { makeChip } = require('./chip');
const { FLASH_BYTES } = require('./flash');
const { PacedPio } = require('./pio');
const { decode, encode } = require('./pipe');
const { Profile } = require('./profile');
const { UsbHost } = require('./usb');
const { RP2040 } = require('./library')();

const RAM_AT = 0x20000000;
const BURST_CYCLES = 64; // between looks at the peripherals: an interrupt may be this late

class Board {
  line = { toBoard: Buffer.alloc(0), fromBoard: [], isReading: true, isAwake: true };
  wiring = []; // done again after each reset
  levels = new Map();
  edges = {};
  resets = 0;
  asleepNs = 0;
  startNs = 0; // of the chip's own clock
  busyUntilNs = 0; // by that clock: the processor runs up to a burst ahead of it
  profile = null;

  constructor(image, chipName) {
    const loader = new RP2040();
    loader.loadFirmware(image, { initChip: false });
    this.chipName = chipName;
    this.#start(loader.flash);
  }

  get nowNs() {
    return this.startNs + this.mcu.clock.nanos;
  }

  #start(flash) {
    [this.mustReset, this.busyUntilNs] = [false, 0];
    this.mcu = makeChip(this.chipName, flash, () => (this.mustReset = true));
    this.pio = new PacedPio(this.mcu);
    this.usb = new UsbHost(this.mcu, this.line);
    for (const [name, ...given] of this.wiring) parts[name](this, ...given);
    for (const [gpio, level] of this.levels) this.drive(gpio, level);
    this.mcu.gpio.forEach((pin, gpio) => pin.addListener(() => gpio in this.edges && this.edges[gpio]++));
  }

  #burst(core) {
    let cycles = 0;
    if (this.profile) while (cycles < BURST_CYCLES && !core.waiting) cycles += this.profile.step(core);
    else while (cycles < BURST_CYCLES && !core.waiting) cycles += core.executeInstruction();
    return cycles;
  }

  run(untilNs, toBoard, isReading, isAwake) {
    const { line } = this;
    Object.assign(line, { toBoard: Buffer.concat([line.toBoard, decode(toBoard)]), isReading, isAwake });
    this.usb.deliver();
    while (this.mcu.clock.nanos < untilNs - this.startNs) {
      const { clock, core0: core, clkSys } = this.mcu;
      const [nowNs, endNs] = [clock.nanos, untilNs - this.startNs];
      if (nowNs < this.busyUntilNs) {
        this.pio.advance(Math.min(this.busyUntilNs, endNs));
      } else if (core.waiting) {
        this.pio.advance(endNs, core);
        this.asleepNs += clock.nanos - nowNs;
      } else {
        this.busyUntilNs = nowNs + (this.#burst(core) * 1e9) / clkSys;
      }
      if (this.mustReset) this.reset();
    }
    const { asleepNs, resets } = this;
    return [encode(Buffer.concat(line.fromBoard.splice(0))), asleepNs, resets, this.mcu.clkSys];
  }

  reset() {
    this.resets++;
    this.startNs = this.nowNs;
    this.#start(this.mcu.flash);
  }

  wire(name, ...given) {
    this.wiring.push([name, ...given]);
    parts[name](this, ...given);
  }

  drive(gpio, level) {
    this.levels.set(gpio, level);
    this.pio.disturb(() => this.mcu.gpio[gpio].setInputValue(level));
  }

  feedUart(byte) {
    const [uart] = this.mcu.uart;
    if (uart.enabled) uart.feedByte(byte);
  }

  setPortOpen(isOpen) {
    this.usb.setPortOpen(isOpen);
  }

  stallProcessor(ns) {
    this.busyUntilNs = this.mcu.clock.nanos + ns;
  }

  stallDma(ns) {
    const [channel] = this.mcu.dma.channels;
    channel.scheduleTransfer = () => {};
    const release = () => delete channel.scheduleTransfer && channel.scheduleTransfer();
    this.mcu.clock.createAlarm(release).schedule(ns);
  }

  /** Since the first time that this pin was asked for. */
  countEdges(gpio) {
    return (this.edges[gpio] ??= 0);
  }

  readWord(address) {
    return this.mcu.readUint32(address) >>> 0;
  }

  readRam() {
    return encode(this.mcu.sram);
  }

  writeRam(address, content) {
    this.mcu.sram.set(decode(content), address - RAM_AT);
  }

  readFlash() {
    return encode(this.mcu.flash.subarray(0, FLASH_BYTES));
  }

  writeFlash(content) {
    this.mcu.flash.set(decode(content));
  }

  startProfile(spans) {
    this.profile = new Profile(this.mcu, spans);
  }

  endProfile() {
    const cycles = this.profile.end();
    this.profile = null;
    return cycles;
  }
}

module.exports = { Board };
