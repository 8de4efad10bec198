#!/usr/bin/env node
// The executable `qpair-fio` is `qpair fio`, whatever the link that leads to it is called.
process.argv.splice(2, 0, 'fio');
void import('./main.js');
