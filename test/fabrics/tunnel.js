import { once } from 'node:events';
import net from 'node:net';

/**
 * Relays connections as an SSH tunnel does: each has a near leg to the host and a far leg to the target, and the far
 * leg can outlive the near one.
 */
export async function startTunnel({ port, nqn }) {
  const pairs = [];
  const server = net.createServer((near) => {
    if (!tunnel.admits(pairs.length)) return void near.resetAndDestroy();
    const far = net.connect(port, '127.0.0.1');
    const pair = { near, far, held: undefined };
    pairs.push(pair);
    near.on('data', (bytes) => (pair.held ? pair.held.push(bytes) : far.write(bytes)));
    far.on('data', (bytes) => near.destroyed || near.write(bytes));
    near.on('close', () => pair.held || far.destroy());
    far.on('close', () => near.destroySoon());
    for (const socket of [near, far]) socket.setNoDelay(true).on('error', () => {});
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const tunnel = {
    target: `nvme+tcp://127.0.0.1:${server.address().port}/${nqn}/1`,
    /** Whether to relay a new connection, given how many have been relayed. */
    admits: () => true,

    /** From now on, the far legs of the open connections hold back what the host sends. `picks` chooses among them. */
    stall(picks = () => true) {
      const stalled = pairs.filter(({ near }, index) => !near.destroyed && picks(index));
      for (const pair of stalled) pair.held = [];
      const heldBy = ({ held }) => Buffer.concat(held);
      const before = pairs.length;
      return {
        laterConnections: () => pairs.length - before,
        holds: (text) => stalled.some((pair) => heldBy(pair).includes(text)),
        /** Resets the near legs. The target notices nothing. */
        cut() {
          for (const { near } of stalled) near.resetAndDestroy();
        },
        /** Closes the far legs, with what they hold. */
        drop() {
          for (const { far } of stalled) far.destroy();
        },
        /** Hands the target what was held of the queue that has the most, and waits until it has answered or closed. */
        deliver: () =>
          new Promise((resolve) => {
            const [io] = stalled.toSorted((a, b) => heldBy(b).length - heldBy(a).length);
            if (io.far.destroyed) resolve();
            io.far.once('data', resolve).once('close', resolve).write(heldBy(io));
          }),
      };
    },

    close() {
      server.close();
      for (const { near, far } of pairs) for (const socket of [near, far]) socket.destroy();
    },
  };
  return tunnel;
}
