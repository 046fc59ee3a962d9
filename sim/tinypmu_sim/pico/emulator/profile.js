// Cycles by function. They go to whichever function's machine code last ran, or bytecode was last fetched,
// so a function pays for the interpreter and the built-ins that it calls.
'use strict';

const RAM_AT = 0x20000000;

class Profile {
  /** `spans` are each function's first address in RAM and its length. Interrupts are counted last. */
  constructor(mcu, spans) {
    this.mcu = mcu;
    this.cycles = new Float64Array(spans.length + 1);
    this.owners = new Int16Array(mcu.sram.length).fill(-1);
    this.owner = 0;
    spans.forEach(([address, size], index) => this.owners.fill(index, address - RAM_AT, address - RAM_AT + size));
    const read = mcu.readUint8.bind(mcu);
    mcu.readUint8 = (address) => {
      this.touch(address);
      return read(address);
    };
  }

  touch(address) {
    const offset = address - RAM_AT;
    if (offset >= 0 && offset < this.owners.length && this.owners[offset] >= 0) this.owner = this.owners[offset];
  }

  step(core) {
    this.touch(core.PC);
    const cycles = core.executeInstruction();
    const isInHandler = core.currentMode !== 0;
    this.cycles[isInHandler ? this.cycles.length - 1 : this.owner] += cycles;
    return cycles;
  }

  end() {
    delete this.mcu.readUint8;
    return [...this.cycles];
  }
}

module.exports = { Profile };
