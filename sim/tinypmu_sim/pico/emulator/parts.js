// The pins of the parts on the bench. What they measure or answer is asked of their models in Python.
// Conversions come at a steady pace, so they are asked for some milliseconds ahead, to save questions.
'use strict';

const { ask, encode } = require('./pipe');
const { GPIOPinState } = require('./library')();

const AHEAD_NS = 10e6;

/** Results for instants at equal steps, for as long as the conversions keep to them. */
class Forecast {
  dueNs = NaN;

  has(nowNs) {
    return Math.abs(nowNs - this.dueNs) < 1 && this.at < this.results.length;
  }

  renew(nowNs, periodNs, results) {
    Object.assign(this, { dueNs: nowNs, periodNs, results, at: 0 });
  }

  /** Where the next conversion's bytes are in `results`. */
  take(size) {
    this.dueNs += this.periodNs;
    return (this.at += size) - size;
  }
}

function onEdge(pin, listener) {
  pin.addListener((state) => state <= GPIOPinState.High && listener(state === GPIOPinState.High));
}

/** An input is held when its conversion starts. A code's top bit says that it failed. */
function adc(board) {
  const { adc, clock } = board.mcu;
  const [forecast, CONVERSION_NS] = [new Forecast(), 2000];
  let code = 0;
  const done = clock.createAlarm(() => adc.completeADCRead(code & 0xfff, code >= 0x8000));
  adc.onADCRead = (input) => {
    if (!forecast.has(board.nowNs)) {
      const periodNs = Math.max((adc.divider * 1e9) / 48e6, CONVERSION_NS);
      const count = Math.ceil(AHEAD_NS / periodNs);
      forecast.renew(board.nowNs, periodNs, ask('adc', board.nowNs, periodNs, count, input, (adc.cs >> 16) & 0x1f));
    }
    code = forecast.results.readUInt16LE(forecast.take(2));
    done.schedule(CONVERSION_NS);
  };
}

/** As `wiring.Ad7606` describes it. */
function ad7606(board, firstGpio, busyNs) {
  const [convst, cs, sclk, dout, busy, reset] = board.mcu.gpio.slice(firstGpio);
  const forecast = new Forecast();
  let [converting, results] = [Buffer.alloc(16), Buffer.alloc(16)];
  let [wasReset, selected, bit, startedNs] = [false, false, 0, -Infinity];
  const putOut = () => (dout.rawInputValue = !!((results[bit >> 3] << (bit & 7)) & 0x80));
  const done = board.mcu.clock.createAlarm(() => {
    results = converting;
    busy.setInputValue(false);
  });

  onEdge(reset, (high) => (wasReset ||= high));
  onEdge(convst, (high) => {
    if (!high || !wasReset) return;
    if (!forecast.has(board.nowNs)) {
      const periodNs = Math.min(board.nowNs - startedNs, AHEAD_NS);
      forecast.renew(board.nowNs, periodNs, ask('ad7606', board.nowNs, periodNs, Math.ceil(AHEAD_NS / periodNs)));
    }
    [startedNs, converting] = [board.nowNs, forecast.results.subarray(forecast.take(16))];
    busy.setInputValue(true);
    done.schedule(busyNs);
  });
  onEdge(cs, (high) => {
    [selected, bit] = [!high, 0];
    putOut();
  });
  onEdge(sclk, (high) => {
    if (!high || !selected) return;
    bit++;
    putOut();
  });
}

/** On MISO, CS, SCK, MOSI and RESET. A read changes nothing in a W5500, so its answer is fetched ahead. */
function w5500(board, firstGpio) {
  const [HEADER_BYTES, WRITING, LONGEST_READ, SPI_FUNCTION] = [3, 4, 256, 1];
  const [miso, cs, sck, mosi, reset] = board.mcu.gpio.slice(firstGpio);
  const spi = board.mcu.spi[(firstGpio >> 3) & 1];
  let [heard, answer] = [null, []];
  const exchange = (bytes) => ask('w5500', board.nowNs, encode(bytes));
  const done = board.mcu.clock.createAlarm(() => spi.completeTransmit(answer[heard?.length - 1] ?? 0));

  onEdge(reset, (high) => ask('w5500_reset', board.nowNs, !high));
  onEdge(cs, (high) => {
    if (high && heard?.[2] & WRITING) exchange(heard);
    const isWired = [miso, sck, mosi].every((pin) => pin.functionSelect === SPI_FUNCTION) && spi.spiMode === 0;
    [heard, answer] = [high || !isWired ? null : [], []];
  });
  spi.onTransmit = (byte) => {
    if (heard?.push(byte) === HEADER_BYTES && !(byte & WRITING)) {
      answer = exchange([...heard, ...Buffer.alloc(LONGEST_READ)]);
    }
    done.schedule(8e9 / spi.clockFrequency);
  };
}

module.exports = { ad7606, adc, w5500 };
