// A whole Pico or Pico 2 on rp2350js, run by board.py:  node main.js RP2350JS_FOLDER IMAGE.uf2 CHIP
// It has no port or socket of its own, and time passes only during `run`.
'use strict';

const { Board } = require('./board');
const { receive, send } = require('./pipe');

const board = new Board(process.argv[3], process.argv[4]);
for (let request; (request = receive()); ) {
  const [name, ...given] = request;
  send(['done', board[name](...given) ?? null]);
}
