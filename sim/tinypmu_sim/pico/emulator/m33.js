// The Cortex-M33 instructions that rp2350js lacks, gets wrong or runs slowly.
// An instruction's halfwords are `high` and `low`. Each function returns its cycles, or 0 for "not mine".
// Cycles are those of memory without wait states. The FPU's exception flags are not kept.
'use strict';

const thumb32 = require('./library')('cortex-m33/execute-thumb32');

const libraryExecute = thumb32.executeThumb32;
const DIVISION_CYCLES = 14;
const { fround, trunc } = Math;

const toEven = (x) => (Math.abs(x % 1) === 0.5 ? 2 * Math.round(x / 2) : Math.round(x));
const ROUNDINGS = [(x) => Math.sign(x) * Math.round(Math.abs(x)), toEven, Math.ceil, Math.floor];
const toInteger = (x, isSigned) =>
  isSigned ? Math.min(Math.max(x, -(2 ** 31)), 2 ** 31 - 1) : Math.min(Math.max(x, 0), 2 ** 32 - 1);

/** VLDR, VSTR, VLDM, VSTM, VPUSH and VPOP, of single or double words. */
function loadOrStore({ chip, regs: { r } }, bits, high, low) {
  const isDouble = low & 0x100;
  const first = ((low >> 12) << 1) | (isDouble ? 0 : (high >> 6) & 1);
  const isOne = (high & 0x120) === 0x100;
  const count = isOne ? (isDouble ? 2 : 1) : low & 0xff;
  const base = (high & 15) === 15 ? r[15] & ~3 : r[high & 15];
  const end = high & 0x80 ? base + 4 * (low & 0xff) : base - 4 * (low & 0xff);
  const address = isOne || end < base ? end : base;
  for (let index = 0; index < count; index++) {
    if (high & 0x10) bits[first + index] = chip.readUint32(address + 4 * index);
    else chip.writeUint32(address + 4 * index, bits[first + index]);
  }
  if (high & 0x20) r[high & 15] = end;
  return 1 + count;
}

/** Moves, roots, roundings and conversions. */
function oneOperand(s, bits, d, m, high, low) {
  const bit7 = low & 0x80;
  switch (high & 0x100f) {
    case 0x0: // VMOV, VABS
      bits[d] = bit7 ? bits[m] & 0x7fffffff : bits[m];
      return 1;
    case 0x1: // VNEG, VSQRT
      s[d] = bit7 ? Math.sqrt(s[m]) : -s[m];
      return bit7 ? DIVISION_CYCLES : 1;
    case 0x6: // VRINTR, VRINTZ
    case 0x7: // VRINTX
      s[d] = bit7 ? trunc(s[m]) : toEven(s[m]);
      return 1;
    case 0x8: // VCVT from an integer
      s[d] = bit7 ? bits[m] | 0 : bits[m];
      return 1;
    case 0xc: // VCVTR and VCVT to an integer
    case 0xd:
      bits[d] = toInteger(bit7 ? trunc(s[m]) : toEven(s[m]), high & 1);
      return 1;
  }
  if (!(high & 0x1000)) return 0;
  const rounded = ROUNDINGS[high & 3](s[m]); // VRINTA to VRINTM, VCVTA to VCVTM
  if (high & 4) bits[d] = toInteger(rounded, bit7);
  else s[d] = rounded;
  return 1;
}

function floatingPoint(core, high, low) {
  const { r, s } = core.regs;
  const bits = (core.regs.bits ??= new Uint32Array(s.buffer));
  if (((core.ppb().cpacr >> 20) & 3) !== 3) return 0; // the library raises the fault
  if (!(high & 0x200)) return high & 0x1a0 ? loadOrStore(core, bits, high, low) : 0;
  if (low & 0x100) return 0;

  const d = ((low >> 12) << 1) | ((high >> 6) & 1);
  const n = ((high & 15) << 1) | ((low >> 7) & 1);
  const m = ((low & 15) << 1) | ((low >> 5) & 1);
  if (low & 0x10) {
    if (high & 0xe0) return 0;
    if (high & 0x10) r[low >> 12] = bits[n]; // VMOV with a core register
    else bits[n] = r[low >> 12];
    return 1;
  }
  const sign = low & 0x40 ? -1 : 1;
  switch (high & 0x10b0) {
    case 0x00: // VMLA, VMLS
      s[d] += sign * fround(s[n] * s[m]);
      return 3;
    case 0x10: // VNMLS, VNMLA
      s[d] = sign * fround(s[n] * s[m]) - s[d];
      return 3;
    case 0x20: // VMUL, VNMUL
      s[d] = sign * s[n] * s[m];
      return 1;
    case 0x30: // VADD, VSUB
      s[d] = s[n] + sign * s[m];
      return 1;
    case 0x80: // VDIV
      s[d] = s[n] / s[m];
      return DIVISION_CYCLES;
    case 0x90: // VFNMS, VFNMA
      s[d] = sign * s[n] * s[m] - s[d];
      return 3;
    case 0xa0: // VFMA, VFMS
      s[d] += sign * s[n] * s[m];
      return 3;
    case 0x1080: // VMAXNM, VMINNM
      s[d] = Number.isNaN(s[m]) || sign * s[n] > sign * s[m] ? s[n] : s[m];
      return 1;
    case 0xb0:
    case 0x10b0:
      return low & 0x40 ? oneOperand(s, bits, d, m, high, low) : 0;
  }
  return 0;
}

/** Coprocessor 0 is a short cut to the SIO's GPIO registers. `bank` is 0 or 1 for outputs, 4 or 5 for enables. */
function gpioCoprocessor({ chip: { sio }, regs: { r } }, high, low) {
  const [PUT, XOR, SET, CLEAR] = [0, 1, 2, 3];
  const offsetOf = (bank) => (bank & 8 ? 0x04 : bank & 4 ? 0x30 : 0x10) + 4 * (bank & 1);
  const write = (bank, how, mask) => sio.writeUint32(offsetOf(bank) + [0, 0x18, 0x08, 0x10][how], mask >>> 0, 0);
  const [bank, first, second] = [low & 15, r[low >> 12], r[high & 15]];
  const writePin = (how) => write((bank & 4) | ((first >> 5) & 1), how, 1 << (first & 31));
  const hasTwoRegisters = (high & 0xffe0) === 0xec40;
  const operation = hasTwoRegisters ? (low >> 4) & 15 : (high >> 5) & 7;

  if (high & 0x10) {
    r[low >> 12] = sio.readUint32(offsetOf(bank), 0);
    if (hasTwoRegisters) r[high & 15] = sio.readUint32(offsetOf(bank + 1), 0);
  } else if (operation < 4) {
    write(bank, operation, first);
    if (hasTwoRegisters) write(bank + 1, operation, second);
  } else if (operation >= 8) {
    write(bank + (second & 1), operation - 8, first);
  } else if (operation - 4 === PUT) {
    writePin(second & 1 ? SET : CLEAR);
  } else if (!hasTwoRegisters || second & 1) {
    writePin([XOR, SET, CLEAR][operation - 5]);
  }
  return 1;
}

/** ADR, whose base the library does not align. */
function address({ regs: { r } }, pc, high, low) {
  const offset = (((high >> 10) & 1) << 11) | (((low >> 12) & 7) << 8) | (low & 0xff);
  r[(low >> 8) & 15] = ((pc + 4) & ~3) + (high & 0x80 ? -offset : offset);
  return 1;
}

function execute(core, pc, high, low) {
  let cycles = 0;
  if ((high & 0xec00) === 0xec00) {
    const coprocessor = (low >> 8) & 15;
    if (coprocessor === 10 || coprocessor === 11) cycles = floatingPoint(core, high, low);
    else if (coprocessor === 0) cycles = gpioCoprocessor(core, high, low);
  } else if (((high & 0xfbff) === 0xf20f || (high & 0xfbff) === 0xf2af) && !(low & 0x8000)) {
    cycles = address(core, pc, high, low);
  }
  return cycles || libraryExecute(core, pc, high, low);
}

module.exports = { completeCortexM33: () => (thumb32.executeThumb32 = execute) };
