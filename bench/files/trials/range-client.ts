// range-client.js PORT CONNECTIONS RANGES RANGE_BYTES: asks a local server for random ranges until its input ends.
// It speaks only as much HTTP as that takes, so that it leaves the CPUs to the server.
import { connect } from 'node:net';

const [port, connections, ranges, rangeBytes] = process.argv.slice(2).map(Number);

for (let index = 0; index < connections; index++) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true });
  let dueBytes = 0;
  const ask = () => {
    const start = Math.floor(Math.random() * ranges) * rangeBytes;
    socket.write(`GET / HTTP/1.1\r\nHost: localhost\r\nRange: bytes=${start}-${start + rangeBytes - 1}\r\n\r\n`);
  };
  socket.on('connect', ask).on('data', (chunk) => {
    if (dueBytes === 0) {
      if (chunk.toString('latin1', 0, 12) !== 'HTTP/1.1 206') throw new Error('a wrong response');
      dueBytes = chunk.indexOf('\r\n\r\n') + 4 + rangeBytes;
    }
    dueBytes -= chunk.length;
    if (dueBytes < 0) throw new Error('a response is too long');
    if (dueBytes === 0) ask();
  });
}
process.stdin.resume().on('end', () => process.exit());
