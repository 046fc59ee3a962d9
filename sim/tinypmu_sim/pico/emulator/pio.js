// State machines that keep step with the clock, also while the processor sleeps.
// Each instruction runs at its own instant, and a loop that only counts is crossed in one stride.
'use strict';

const isJump = (opcode) => opcode < 0x2000;
const isCountingJump = (opcode) => (opcode & 0xe0e0) === 0x0040; // jmp x--

class Pacer {
  dueNs = Infinity; // of the next instruction
  lapNs = 0; // of the loop that is being crossed
  loopPc = -1; // of the latest counting jump, if only jumps have followed
  loopNs = 0; // when it ran

  constructor(machine) {
    this.machine = machine;
  }

  step() {
    const { machine } = this;
    const pc = machine.nextPC & 31;
    const opcode = machine.pio.instructions[pc];
    if (this.lapNs) {
      machine.x = this.lapNs = 0;
    } else if (pc === this.loopPc && machine.x) {
      [this.lapNs, this.loopNs, this.loopPc] = [this.dueNs - this.loopNs, this.dueNs, -1];
      this.lapNs = Math.round(this.lapNs / this.cycleNs()) * this.cycleNs();
      this.dueNs += machine.x * this.lapNs;
      return;
    }
    if (isCountingJump(opcode)) {
      this.loopPc = pc;
      this.loopNs = this.dueNs;
    } else if (!isJump(opcode)) {
      this.loopPc = -1;
    }
    machine.pc = pc;
    machine.nextPC = pc === machine.wrapTop ? machine.wrapBottom : pc + 1;
    machine.remainingDelay = 0;
    machine.executeInstruction(opcode);
    machine.pio.checkChangedPins();
    const isHalted = (opcode & 0xe0ff) === pc; // it jumps to itself for ever
    this.dueNs += machine.waiting || isHalted ? Infinity : (1 + machine.remainingDelay) * this.cycleNs();
  }

  cycleNs() {
    return ((this.machine.clockDiv / 256) * 1e9) / this.machine.rp2040.clkSys;
  }

  /** Come out of a stride at this instant. */
  settle(nowNs) {
    if (this.lapNs) {
      const laps = Math.floor((nowNs - this.loopNs) / this.lapNs);
      this.machine.x -= laps;
      this.dueNs = this.loopNs + laps * this.lapNs;
      this.lapNs = 0;
      while (this.dueNs < nowNs) {
        this.loopPc = -1;
        this.step();
      }
    }
    this.loopPc = -1;
  }

  wake(nowNs) {
    if (!this.machine.enabled || this.machine.waiting) this.dueNs = Infinity;
    else if (this.dueNs === Infinity) this.dueNs = nowNs;
  }
}

/** The first PIO block, and the clock with it. */
class PacedPio {
  constructor({ clock, pio: [pio] }) {
    this.clock = clock;
    this.pacers = pio.machines.map((machine) => new Pacer(machine));
    const [read, write] = [pio.readUint32.bind(pio), pio.writeUint32.bind(pio)];
    pio.readUint32 = (offset) => {
      const value = read(offset);
      for (const pacer of this.pacers) pacer.wake(clock.nanos); // a read may make room in a FIFO
      return value;
    };
    pio.writeUint32 = (offset, value) =>
      this.disturb(() => {
        write(offset, value);
        pio.checkChangedPins();
      });
  }

  /** Make a change that a running machine may react to. */
  disturb(change) {
    for (const pacer of this.pacers) pacer.settle(this.clock.nanos);
    change();
    for (const pacer of this.pacers) pacer.wake(this.clock.nanos);
  }

  /** Run instructions and alarms in their order, up to `endNs` or until a sleeping `core` wakes. */
  advance(endNs, core = null) {
    const { clock, pacers } = this;
    while (!core || core.waiting) {
      let first = pacers[0];
      for (let index = 1; index < 4; index++) if (pacers[index].dueNs < first.dueNs) first = pacers[index];
      const alarm = clock.nextAlarm;
      const nextNs = alarm && alarm.nanos < first.dueNs ? alarm.nanos : first.dueNs;
      clock.nanosCounter = Math.min(nextNs, endNs);
      if (nextNs > endNs) return;
      if (nextNs === first.dueNs) {
        first.step();
      } else {
        clock.nextAlarm = alarm.next;
        alarm.scheduled = false;
        alarm.callback();
      }
    }
  }
}

module.exports = { PacedPio };
