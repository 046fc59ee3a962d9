// One of rp2350js's own modules. Some that need repair are not among its exports.
'use strict';

const path = require('path');

module.exports = (name = 'index') => require(path.resolve(process.argv[2], 'dist', 'cjs', name));
