// Our host against Linux's target with several ports.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { discover, open } from 'qpair';
import { startTunnel } from '../../fabrics/tunnel.js';
import { until } from '../support/system.js';
import { test } from '../support/test.js';
import { addPort, connectionsOn, NQN, startArray } from './array.js';

const LANE_BYTES = 65_536;

async function openFor(after, target) {
  const disk = await open(target, { write: true });
  after(() => disk.close());
  return disk;
}

/** Two ports of one subsystem, each of which refers to the other. */
function twoPorts(after) {
  const array = startArray(after);
  const [a, b] = [4430, 4431].map((port) => addPort(after, port, array));
  a.referTo(b.port);
  b.referTo(a.port);
  return { a, b, path: array.paths[0] };
}

/** Lanes that each write their own blocks with a new pattern and read them back, until `stop`. */
function startLoad(disk, path) {
  const load = { rounds: 0, stopped: false };
  const lanes = [4096, 4096, 16_384, 65_536].map(async (bytes, lane) => {
    const [data, back] = [Buffer.alloc(bytes), Buffer.alloc(bytes)];
    for (let round = 0; !load.stopped; round++, load.rounds++) {
      await disk.write(data.fill(`${lane}:${round};`), lane * LANE_BYTES);
      await disk.read(back, lane * LANE_BYTES, { annotation: lane === 0 ? 'urgent' : 'none' });
      assert.ok(back.equals(data), `lane ${lane} read other bytes than it wrote in round ${round}`);
    }
    return data;
  });
  const ended = Promise.all(lanes);
  return {
    /** Waits for `isSo`, and then for the load to get on. */
    async pass(what, isSo) {
      await Promise.race([ended, until(what, isSo)]);
      const goal = load.rounds + 12;
      await Promise.race([ended, until('the load to get on', () => load.rounds >= goal)]);
    },
    async stop() {
      load.stopped = true;
      const written = await ended;
      const stored = fs.readFileSync(path);
      for (const [lane, data] of written.entries()) {
        assert.ok(
          stored
            .subarray(lane * LANE_BYTES)
            .subarray(0, data.length)
            .equals(data),
          `lane ${lane} in the file`,
        );
      }
    },
  };
}

const onlyOn = (used, other) => () => connectionsOn(used.port) >= 2 && connectionsOn(other.port) === 0;

test('waits out an ANA change on its only path, in a request and in open()', async ({ after }) => {
  const port = addPort(after, 4430, startArray(after));
  const disk = await openFor(after, port.target);
  port.setState('change');
  const waiting = Promise.all([
    disk.write(Buffer.alloc(4096, 7), 0),
    disk.read(Buffer.alloc(4096), 4096),
    openFor(after, port.target).then((second) => second.info.size),
  ]);
  assert.equal(await Promise.race([waiting, sleep(1000, 'waiting')]), 'waiting');
  port.setState('optimized');
  assert.deepEqual(await waiting, [4096, 4096, 16 << 20]);
});

test('names the state of a standby port, and opens the active one if it can be found', async ({ after }) => {
  const array = startArray(after);
  const [a, b] = [4430, 4431].map((port) => addPort(after, port, array));
  const early = await openFor(after, `${a.target}?reconnect-timeout=200ms`);
  a.setState('inaccessible');
  const refusal = { code: 'ERR_QPAIR_NVME_PATH', message: /127.0.0.1:4430 .*inaccessible.*paths=/ };
  await assert.rejects(open(a.target), refusal);
  await assert.rejects(early.read(Buffer.alloc(4096), 0), { ...refusal, message: /inaccessible/ });
  a.referTo(b.port);
  await assert.rejects(open(`${a.target}?paths=none`), refusal);
  const disk = await openFor(after, a.target);
  assert.match(disk.info.warnings.join(), /127.0.0.1:4430 .*inaccessible.* 127.0.0.1:4431/);
  assert.equal(await disk.read(Buffer.alloc(4096), 0), 4096);
  await until('the standby port to be left', onlyOn(b, a));
});

// The keep-alive timeout outlasts the test, which so ends only if the host gets proof of each lost controller's end.
test('loses no request and no byte as its paths are taken away in turn', { everyKernel: true }, async ({ after }) => {
  const { a, b, path } = twoPorts(after);
  const disk = await openFor(after, `${a.target}?keep-alive-timeout=1h&io-timeout=6s&digest=1`);
  const load = startLoad(disk, path);
  await load.pass('the first port', onlyOn(a, b));
  for (const [from, to] of [
    [a, b],
    [b, a],
  ]) {
    from.unplug();
    await load.pass('a move from a port that is gone', onlyOn(to, from));
    from.plug();
  }
  for (const [from, to, state] of [
    [a, b, 'inaccessible'],
    [b, a, 'persistent-loss'],
    [a, b, 'non-optimized'],
    [b, a, 'change'],
  ]) {
    from.setState(state);
    await load.pass(`a move from a port that is ${state}`, onlyOn(to, from));
    from.setState('optimized');
  }
  await load.stop();
  const { failovers, fenceTimeouts } = disk.stats().engine;
  assert.deepEqual({ failovers, fenceTimeouts }, { failovers: 6, fenceTimeouts: 0 });
});

test('finds a port that was down when the disk was opened', async ({ after }) => {
  const { a, b } = twoPorts(after);
  b.unplug();
  const disk = await openFor(after, `${a.target}?reconnect-timeout=10s`);
  b.plug();
  a.unplug();
  assert.equal(await disk.read(Buffer.alloc(4096), 0), 4096);
});

test('holds its writes on a new path until the old one can deliver none', async ({ after }) => {
  const array = startArray(after);
  const [a, b] = [4430, 4431].map((port) => addPort(after, port, array));
  const tunnel = await startTunnel({ port: a.port, nqn: NQN });
  after(() => tunnel.close());
  const disk = await openFor(after, `${tunnel.target}?keep-alive-timeout=1h&paths=127.0.0.1:${b.port}`);
  const stalled = tunnel.stall();
  const written = disk.write(Buffer.alloc(4096, 'A'), 0);
  await until('the write to be in the tunnel', () => stalled.holds('AAAA'));
  tunnel.admits = () => false;
  stalled.cut();
  await disk.read(Buffer.alloc(4096), 4096);
  assert.equal(await Promise.race([written, sleep(500, 'held')]), 'held');
  assert.equal(fs.readFileSync(array.paths[0])[0], 0);
  stalled.drop();
  assert.equal(await written, 4096);
});

test('discovers on port 8009, through three referrals, and finds the namespaces that exist', async ({ after }) => {
  const arrays = [[5], [1, 2], [3, 9], [], [1]].map((namespaceIds, index) =>
    startArray(after, { nqn: `level${index}`, namespaceIds }),
  );
  const ports = [8009, 4431, 4432, 4433, 4434].map((port, index) => addPort(after, port, arrays[index]));
  for (const [index, port] of ports.slice(0, -1).entries()) port.referTo(ports[index + 1].port);
  ports[1].referTo(8009);
  const warnings = [];
  const onWarning = ({ message }) => warnings.push(message);
  process.on('warning', onWarning);
  after(() => process.off('warning', onWarning));

  const found = await discover('nvme+tcp://127.0.0.1');
  assert.deepEqual(
    found.map(({ target, namespaces }) => [target, namespaces]),
    [
      ['nvme+tcp://127.0.0.1:8009/level0/5', [5]],
      ['nvme+tcp://127.0.0.1:4431/level1/1', [1, 2]],
      ['nvme+tcp://127.0.0.1:4432/level2/3', [3, 9]],
      ['nvme+tcp://127.0.0.1:4433/level3', []],
    ],
  );
  await until('a warning', () => warnings.length > 0);
  assert.match(warnings.join(), /127.0.0.1:4434.* 3 referrals/);

  const disk = await openFor(after, 'nvme+tcp://127.0.0.1');
  await disk.write(Buffer.alloc(4096, 5), 0);
  assert.equal(fs.readFileSync(arrays[0].paths[0])[0], 5);
  await assert.rejects(open('nvme+tcp://127.0.0.1:4432/level2'), { message: /namespaces 3, 9/ });
});
