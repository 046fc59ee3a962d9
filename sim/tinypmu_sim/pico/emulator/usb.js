// The computer's end of the USB serial port. The library's host takes every packet at once, sends no start
// of frame and never sleeps. A real one can stop reading or suspend the bus, which the firmware must survive.
'use strict';

const { USBCDC } = require('./library')();

const DATA_ENDPOINT = 2;
const [IN_CONTROL, ARMED] = [0x90, 1 << 10]; // in the controller's RAM
const [FRAME_NUMBER, STATUS] = [0x48, 0x50];
const [SUSPENDED, RESUMED] = [1 << 4, 1 << 11]; // of STATUS
const FRAME_INTERRUPT = 1 << 17;
const [PACKET_NS, FRAME_NS] = [60e3, 1e6];
const IDLE_FRAMES_TO_SUSPEND = 3;

class UsbHost {
  frame = 0;
  idleFrames = 0;
  wantedBytes = 0; // by the board's OUT endpoint

  /** `line` outlasts a reset of the chip: {toBoard, fromBoard, isReading, isAwake}. */
  constructor({ clock, usbCtrl: usb, usbDPRAMView: ram }, line) {
    Object.assign(this, { usb, line, cdc: new USBCDC(usb) });
    this.cdc.onSerialData = (packet) => line.fromBoard.push(packet);
    const [onRead, transfer] = [usb.onEndpointRead, usb.DPRAMUpdated.bind(usb)];
    const [read, write] = [usb.readUint32.bind(usb), usb.writeUint32.bind(usb)];

    const packet = clock.createAlarm(() => {
      if (line.isAwake && line.isReading) transfer(IN_CONTROL, ram.getUint32(IN_CONTROL, true));
      else packet.schedule(FRAME_NS);
    });
    usb.DPRAMUpdated = (offset, value) => {
      if (offset !== IN_CONTROL) transfer(offset, value);
      else if (value & ARMED) packet.schedule(PACKET_NS);
    };
    usb.onEndpointRead = (endpoint, size) => {
      if (endpoint !== DATA_ENDPOINT) return onRead(endpoint, size);
      this.wantedBytes = size;
      this.deliver();
    };
    usb.readUint32 = (offset) => {
      if (offset !== FRAME_NUMBER) return read(offset);
      usb.intRaw &= ~FRAME_INTERRUPT;
      usb.checkInterrupts();
      return this.frame;
    };
    usb.writeUint32 = (offset, value) => {
      if (offset === STATUS) usb.sieStatus &= ~(usb.rawWriteValue & SUSPENDED);
      write(offset, value);
    };
    const frames = clock.createAlarm(() => {
      frames.schedule(FRAME_NS);
      this.beginFrame();
    });
    frames.schedule(FRAME_NS);
  }

  beginFrame() {
    const { usb } = this;
    if (this.line.isAwake) {
      if (this.idleFrames >= IDLE_FRAMES_TO_SUSPEND) usb.sieStatus |= RESUMED;
      [this.frame, this.idleFrames] = [(this.frame + 1) % 2048, 0];
      usb.intRaw |= FRAME_INTERRUPT;
    } else if (++this.idleFrames === IDLE_FRAMES_TO_SUSPEND) {
      usb.sieStatus |= SUSPENDED;
    }
    usb.sieStatusUpdated();
    this.deliver();
  }

  deliver() {
    const { line } = this;
    if (!this.wantedBytes || !line.toBoard.length || !line.isAwake) return;
    this.usb.endpointReadDone(DATA_ENDPOINT, line.toBoard.subarray(0, this.wantedBytes), PACKET_NS / 1000);
    [line.toBoard, this.wantedBytes] = [line.toBoard.subarray(this.wantedBytes), 0];
  }

  setPortOpen(isOpen) {
    const DTR_AND_RTS = 3;
    this.cdc.cdcSetControlLineState(isOpen ? DTR_AND_RTS : 0);
  }
}

module.exports = { UsbHost };
