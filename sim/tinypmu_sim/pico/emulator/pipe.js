// The conversation with board.py: a line of JSON each way, in turn. Bytes travel as base64.
'use strict';

const fs = require('fs');

const chunk = Buffer.alloc(1 << 16);

/** Null once board.py has gone. */
function receive() {
  let line = '';
  while (!line.endsWith('\n')) {
    const count = fs.readSync(0, chunk);
    if (!count) return null;
    line += chunk.latin1Slice(0, count);
  }
  return JSON.parse(line);
}

function send(message) {
  const line = Buffer.from(JSON.stringify(message) + '\n');
  for (let sent = 0; sent < line.length; ) sent += fs.writeSync(1, line, sent);
}

const encode = (bytes) => Buffer.from(bytes).toString('base64');
const decode = (text) => Buffer.from(text, 'base64');

/** Put a question to a part on the bench. Its answer is bytes. */
function ask(...question) {
  send(question);
  return decode(receive() ?? process.exit());
}

module.exports = { ask, decode, encode, receive, send };
