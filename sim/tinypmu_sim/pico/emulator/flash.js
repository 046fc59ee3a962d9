// The serial flash memory, as the boot ROM erases and programs it. The library drops every write.
'use strict';

const { BasePeripheral } = require('./library')();

const FLASH_BYTES = 4 << 20;
const PROGRAM = 0x02;
const ERASED_BYTES = { 0x20: 4 << 10, 0x52: 32 << 10, 0xd8: 64 << 10 }; // by command

/** Registers that only remember. */
class Plain extends BasePeripheral {
  words = {};

  readUint32(offset) {
    return this.words[offset & 0xfff] ?? 0;
  }

  writeUint32(offset, value) {
    this.words[offset] = value;
  }
}

/** A command takes effect when the memory is deselected. Every answer is zero: never busy. */
class Controller extends Plain {
  command = [];
  answers = 0; // waiting in the receive FIFO
  selected = false;

  select(selected) {
    if (this.selected && !selected) this.obey(...this.command.splice(0));
    this.selected = selected;
  }

  obey(code, high, middle, low, ...data) {
    const { flash } = this.rp2040;
    const address = ((high << 16) | (middle << 8) | low) % FLASH_BYTES;
    const size = ERASED_BYTES[code];
    if (size) flash.fill(0xff, address & -size, (address & -size) + size);
    if (code === PROGRAM) data.forEach((byte, index) => (flash[address + index] &= byte));
  }

  takeAnswer() {
    this.answers = Math.max(this.answers - 1, 0);
    return 0;
  }
}

/** The RP2040's. */
class Ssi extends Controller {
  readUint32(offset) {
    const [RX_LEVEL, STATUS, DATA] = [0x24, 0x28, 0x60];
    if (offset === RX_LEVEL) return this.answers;
    if (offset === STATUS) return this.answers ? 0b1110 : 0b0110; // all is sent
    return offset === DATA ? this.takeAnswer() : super.readUint32(offset);
  }

  writeUint32(offset, value) {
    const [ENABLE, DATA] = [0x08, 0x60];
    if (offset === ENABLE) this.answers = 0;
    if (offset !== DATA) return super.writeUint32(offset, value);
    if (this.selected) this.command.push(value & 0xff);
    this.answers++;
  }
}

/** The RP2350's, in direct mode. */
class Qmi extends Controller {
  readUint32(offset) {
    const [CONTROL, RECEIVED, TX_EMPTY, RX_EMPTY] = [0, 8, 1 << 11, 1 << 16];
    if ((offset & 0xfff) === RECEIVED) return this.takeAnswer();
    const levels = TX_EMPTY | (this.answers ? Math.min(this.answers, 4) << 18 : RX_EMPTY);
    return (super.readUint32(offset) | ((offset & 0xfff) === CONTROL ? levels : 0)) >>> 0;
  }

  writeUint32(offset, value) {
    const [CONTROL, TO_SEND, WRITABLE, ENABLE, SELECT] = [0, 4, 0xffc000cd, 1, 4];
    const [TWO_BYTES, NO_ANSWER] = [1 << 18, 1 << 20];
    if (offset === CONTROL) {
      this.select(!!(value & SELECT));
      if (!(value & ENABLE)) this.answers = 0;
      value &= WRITABLE;
    } else if (offset === TO_SEND) {
      const bytes = value & TWO_BYTES ? [value & 0xff, (value >> 8) & 0xff] : [value & 0xff];
      const isQueued = !(super.readUint32(CONTROL) & ENABLE); // the ROM fills the FIFO before it selects
      if (this.selected || isQueued) this.command.push(...bytes);
      if (!(value & NO_ANSWER)) this.answers++;
    }
    super.writeUint32(offset, value);
  }
}

function attachFlash(mcu) {
  const pins = new Plain(mcu, 'IO_QSPI');
  if (mcu.identifier === 'rp2350') {
    const [SELECT_STATUS, HIGH] = [0x18, 1 << 9];
    pins.words[SELECT_STATUS] = HIGH;
    Object.assign(mcu.peripherals, { 0x40030: pins, 0x400d0: new Qmi(mcu, 'QMI') });
    return;
  }
  const [ssi, SELECT_CONTROL, FORCED_LOW] = [new Ssi(mcu, 'SSI'), 0x0c, 2];
  pins.writeUint32 = (offset, value) => {
    pins.words[offset] = value;
    if (offset === SELECT_CONTROL) ssi.select(((value >> 8) & 3) === FORCED_LOW);
  };
  Object.assign(mcu.peripherals, { 0x40018: pins, 0x18000: ssi });
}

module.exports = { FLASH_BYTES, attachFlash };
