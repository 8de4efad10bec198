// DH-HMAC-CHAP between our host, our target and scripted peers. The guest tests hold both against Linux.
import { randomBytes } from 'node:crypto';
import { rmSync, writeFileSync } from 'node:fs';
import { discover, open, serve } from 'qpair';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { DhExchange, GROUPS, primeOf } from '#lib/fabrics/auth/diffie-hellman.js';
import { newFile, openForTest } from '../support/files.js';
import {
  CHALLENGE,
  exchange,
  FAILURE1,
  negotiate,
  newKey,
  receive,
  reply,
  SUCCESS1,
  send,
  startChooser,
  success2,
} from './chap.js';
import { MEMORY, StubDisk, spawnTarget } from './targets.js';
import { startTunnel } from './tunnel.js';
import {
  C2H_DATA,
  command,
  dataOf,
  FLUSH,
  io,
  RawQueue,
  RESPONSE,
  startProxy,
  statusOf,
  transfer,
  WRITE,
} from './wire.js';

const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });
const [HOST_KEY, CONTROLLER_KEY] = [newKey(), newKey(3, randomBytes(64))];
const [secretFile, controllerSecretFile, otherFile] = [HOST_KEY, CONTROLLER_KEY, newKey()].map(newFile);
const ONE_WAY = `secret-file=${secretFile}`;
const MUTUAL = `${ONE_WAY}&controller-secret-file=${controllerSecretFile}`;
const NO_KEYS = { secretFile: undefined, controllerSecretFile: undefined };
const ENABLE = command({ opcode: 0x7f, nsid: 0, dwords: [0, 0x14, 0x460001] });
const DEMANDS_AUTHENTICATION = 1 << 17;
const FAILED = { code: 'ERR_QPAIR_AUTHENTICATION' };

async function start(options) {
  const disk = new StubDisk();
  const warnings = [];
  const onWarning = (text) => warnings.push(text);
  const settings = { port: 0, nqn: 'test', write: true, secretFile, controllerSecretFile, onWarning, ...options };
  const server = await serve(disk, settings);
  onTestFinished(() => server.close());
  return { disk, server, info: server.info, warnings };
}

async function closedAtEnd(starting) {
  const relay = await starting;
  onTestFinished(() => relay.close());
  return relay;
}

/** A queue whose Connect has been answered with a demand to authenticate. */
async function connect(info, options) {
  const queue = new RawQueue(info);
  const result = (await queue.connect({ nqn: 'test', keepAliveMs: 600_000, ...options })).readUInt32LE(8);
  expect(result & DEMANDS_AUTHENTICATION).not.toBe(0);
  return Object.assign(queue, { controller: result & 0xffff });
}

async function authenticate(queue, key = HOST_KEY) {
  const challenge = await exchange(queue, negotiate());
  expect((await exchange(queue, reply(key, challenge)))[1]).toBe(SUCCESS1);
  return queue;
}

async function enabledAdmin(info) {
  const admin = await authenticate(await connect(info));
  expect(statusOf(await admin.ask(ENABLE))).toBe(0);
  return admin;
}

const connectIo = (info, { controller }, queue = 1) => connect(info, { queue, controller });

describe('the host', () => {
  test.each([ONE_WAY, MUTUAL, `${MUTUAL}&digest=1`])('moves data once it has authenticated (%#)', async (query) => {
    const { disk, info, warnings } = await start();
    await (await openForTest(`${info.target}?${query}`, { write: true })).write(Buffer.alloc(512, 'x'), 0);
    expect([disk.bytes.toString('latin1', 0, 2), warnings]).toEqual(['xx', []]);
  });

  test('takes each hash and group, on both of its queues', async () => {
    const proxy = await closedAtEnd(startChooser((await start()).info));
    for (const group of [0, 1, 2, 3, 4, 5]) {
      proxy.offer = { hash: (group % 3) + 1, group };
      await (await open(`${proxy.target}?${MUTUAL}`)).close();
      expect(proxy.chosen.splice(0)).toEqual([proxy.offer, proxy.offer]);
    }
  });

  test.each([
    ['no key', {}, '', /requires the host .* to authenticate; .*secret-file/, /left without authenticating/],
    ['a wrong key', {}, `secret-file=${otherFile}`, /did not accept the key of the host/, /did not prove.*host's key/],
    [
      "a wrong controller's key",
      { controllerSecretFile: otherFile },
      MUTUAL,
      /did not prove.*controller's key/,
      /did not accept the controller's key/,
    ],
    [
      "a target without the controller's key",
      { controllerSecretFile: undefined },
      MUTUAL,
      /controller's key too/,
      /takes --controller-secret-file/,
    ],
  ])('fails with %s, and the target says why', async (_, options, query, message, warning) => {
    const { disk, info, warnings } = await start(options);
    await expect(open(`${info.target}?${query}`)).rejects.toMatchObject({
      ...FAILED,
      message: expect.stringMatching(message),
    });
    await until(() => expect(warnings).toEqual([expect.stringMatching(warning)]));
    expect(disk.log).toEqual([]);
  });

  test("uses a target that asks for nothing, unless it has the controller's key", async () => {
    const { info } = await start(NO_KEYS);
    await openForTest(`${info.target}?${ONE_WAY}`);
    await expect(open(`${info.target}?${MUTUAL}`)).rejects.toThrow(/does not authenticate itself/);
  });

  const success1 = (change) => (message) => message[1] === SUCCESS1 && change(message);
  const challenge = (change) => (message) => message[1] === CHALLENGE && change(message);
  test.each([
    ['no proof', success1((message) => message.fill(0, 8, 9)), /did not prove/],
    [
      "the host's own proof",
      (message, sent) => message[1] === SUCCESS1 && sent.copy(message, 16, 16, 80),
      /did not prove/,
    ],
    [
      'the proof of another connection',
      (message, _, earlier) => message[1] === SUCCESS1 && earlier.copy(message, 6, 6),
      /did not prove/,
    ],
    [
      'a public value of 1',
      challenge((message) => message.fill(0, 80).writeUInt8(1, 80 + 383)),
      /invalid Diffie-Hellman/,
    ],
    ['an unknown hash', challenge((message) => message.writeUInt8(9, 8)), /hash that was not offered/],
    ['success in place of a challenge', challenge((message) => message.writeUInt8(SUCCESS1, 1)), /out of turn/],
    ['a value longer than the message', challenge((message) => message.writeUInt16LE(65_535, 10)), /cut short/],
  ])('refuses a target that sends %s', async (_, change, message) => {
    const proxy = await closedAtEnd(startProxy((await start()).info));
    let sent;
    let earlier;
    let tamper = (bytes) => (earlier = bytes);
    proxy.setupToTarget = (bytes, to) => {
      if (bytes[12] === 5) sent = dataOf(bytes);
      to.write(bytes);
    };
    proxy.setupToHost = (bytes, to) => {
      if (bytes[0] === C2H_DATA && dataOf(bytes)[0] === 1) tamper(dataOf(bytes), sent, earlier);
      to.write(bytes);
    };
    await (await open(`${proxy.target}?${MUTUAL}`)).close();
    tamper = change;
    await expect(open(`${proxy.target}?${MUTUAL}`)).rejects.toMatchObject({
      ...FAILED,
      message: expect.stringMatching(message),
    });
  });

  test('takes a message that does not fill its buffer, as SPDK sends it', async () => {
    const proxy = await closedAtEnd(startProxy((await start()).info));
    let shortened = 0;
    proxy.setupToHost = (bytes, to) => {
      if (bytes[0] !== C2H_DATA || dataOf(bytes).readUInt16BE() !== 0x0103) return to.write(bytes);
      shortened++;
      to.write(
        transfer(C2H_DATA, { id: bytes.readUInt16LE(8) }, { data: dataOf(bytes).subarray(0, 80), flags: bytes[1] }),
      );
    };
    await openForTest(`${proxy.target}?${MUTUAL}`);
    expect(shortened).toBe(1);
  });

  test('authenticates to a discovery controller only if that asks', async () => {
    const { info, warnings } = await start();
    const proxy = await closedAtEnd(startProxy(info));
    const base = proxy.target.replace('/test/1', '');
    expect(await discover(`${base}?${MUTUAL}`)).toMatchObject([{ nqn: 'test', namespaces: [1] }]);
    proxy.setupToHost = (bytes, to) => {
      // Connect is the first command, and has the id 0.
      if (bytes[0] === RESPONSE && bytes.readUInt16LE(20) === 0) bytes[10] |= DEMANDS_AUTHENTICATION >> 16;
      to.write(bytes);
    };
    expect([await discover(`${base}?${MUTUAL}`), warnings]).toMatchObject([[{ nqn: 'test' }], []]);
    await expect(discover(`${base}?secret-file=${otherFile}`)).rejects.toMatchObject(FAILED);
  });

  test('takes no drive without a proof, though it goes by the name of discovery', async () => {
    const proxy = await closedAtEnd(startProxy((await start(NO_KEYS)).info));
    proxy.setupToTarget = (bytes, to) => {
      if (bytes[8] === 0x7f && bytes[12] === 1) dataOf(bytes).fill(0, 256, 512).write('test', 256);
      to.write(bytes);
    };
    const disguised = proxy.target.replace('/test/', '/nqn.2014-08.org.nvmexpress.discovery/');
    await expect(open(`${disguised}?${MUTUAL}`)).rejects.toThrow(/does not authenticate itself/);
  });

  test('has the target end a lost controller before it writes again', async () => {
    const { disk: store, info, warnings } = await start();
    const tunnel = await closedAtEnd(startTunnel(info));
    const disk = await openForTest(`${tunnel.target}?${MUTUAL}&keep-alive-timeout=1h`, { write: true });
    const stalled = tunnel.stall();
    const written = disk.write(Buffer.alloc(512, 'A'), 0);
    await until(() => expect(stalled.holds('AAAA')).toBe(true));
    stalled.cut();
    await written;
    await disk.write(Buffer.alloc(512, 'B'), 0);
    await stalled.deliver();
    expect([store.bytes.toString('latin1', 0, 1), warnings]).toEqual(['B', []]);
  });

  test('reconnects inside a blocking call and on a side core, with the key that its file has by then', async () => {
    const path = newFile(HOST_KEY);
    const args = [MEMORY, '--nqn=test', `--secret-file=${path}`, `--controller-secret-file=${controllerSecretFile}`];
    let target = await spawnTarget(...args);
    onTestFinished(() => target.stop('SIGKILL'));
    const url = `${target.target}?secret-file=${path}&controller-secret-file=${controllerSecretFile}`;
    const disks = [await openForTest(url), await openForTest(url, { policy: { name: 'cinterrupts', sideCore: true } })];
    await target.stop('SIGKILL');
    writeFileSync(path, newKey(1));
    target = await spawnTarget(...args, `--port=${target.port}`);
    expect(disks.map((disk) => disk.readSync(Buffer.alloc(512), 0))).toEqual([512, 512]);
    expect(disks[0].stats().engine.reconnects).toBe(1);
  });
});

describe.each(['an admin queue', 'an I/O queue'])('on %s, the target', (kind) => {
  const isAdmin = kind === 'an admin queue';
  const work = isAdmin ? ENABLE : io(WRITE, 1, 0, 512, { data: Buffer.alloc(512) });
  const newQueue = async (info) => (isAdmin ? connect(info) : connectIo(info, await enabledAdmin(info)));
  const answer = async (queue, options, key = HOST_KEY) =>
    exchange(queue, reply(key, await exchange(queue, negotiate()), options));
  const withValue = (value) => async (queue) => {
    const publicValue = Buffer.from(value.toString(16).padStart(512, '0'), 'hex');
    return exchange(queue, reply(HOST_KEY, await exchange(queue, negotiate({ group: 1 })), { publicValue }));
  };
  const prime = primeOf(GROUPS.find(({ id }) => id === 1));

  test.each([
    ['after Connect', () => {}],
    ['after the challenge', (queue) => exchange(queue, negotiate())],
    ['before Success1', async (queue) => send(queue, reply(HOST_KEY, await exchange(queue, negotiate())))],
    ['before Success2', (queue) => answer(queue, { ownChallenge: randomBytes(32) })],
    ['after a wrong proof', async (queue) => send(queue, reply(newKey(), await exchange(queue, negotiate())))],
  ])('refuses a command %s', async (_, prepare) => {
    const { disk, info } = await start();
    const queue = await newQueue(info);
    await prepare(queue);
    expect([statusOf(await queue.ask(work)), await queue.next(), disk.log]).toEqual([0x191, undefined, []]);
  });

  test.each([
    ['a wrong key', 1, (queue) => answer(queue, {}, newKey())],
    ['a proof made for the other role', 1, (queue) => answer(queue, { role: 'Controller' })],
    [
      'a replay',
      1,
      async (queue, info) => {
        const other = await connect(info);
        const recorded = reply(HOST_KEY, await exchange(other, negotiate()));
        expect((await exchange(other, recorded))[1]).toBe(SUCCESS1);
        await exchange(queue, negotiate());
        return exchange(queue, recorded);
      },
    ],
    [
      'its own challenge',
      1,
      async (queue) => {
        const challenge = await exchange(queue, negotiate());
        return exchange(queue, reply(HOST_KEY, challenge, { ownChallenge: challenge.subarray(16, 48) }));
      },
    ],
    ['another protocol', 2, (queue) => exchange(queue, negotiate({ protocol: 2 }))],
    ['a secure channel', 3, (queue) => exchange(queue, negotiate({ channel: 2 }))],
    ['an unknown hash', 4, (queue) => exchange(queue, negotiate({ hash: 4 }))],
    ['an unknown group', 5, (queue) => exchange(queue, negotiate({ group: 6 }))],
    ['a short Negotiate', 6, (queue) => exchange(queue, negotiate().subarray(0, 40))],
    ['two bytes', 6, (queue) => exchange(queue, Buffer.alloc(2))],
    [
      'no public value',
      6,
      async (queue) => exchange(queue, reply(HOST_KEY, await exchange(queue, negotiate({ group: 1 })))),
    ],
    ['a public value of 1', 6, withValue(1n)],
    ['a public value of p - 1', 6, withValue(prime - 1n)],
    ['too little room for its challenge', 6, (queue) => send(queue, negotiate()).then(() => receive(queue, 16))],
    ['Success2 at once', 7, (queue) => exchange(queue, success2())],
    [
      'Success2 in place of a proof',
      7,
      (queue) => exchange(queue, negotiate()).then(() => exchange(queue, success2())),
    ],
    ['a second Negotiate', 7, (queue) => exchange(queue, negotiate()).then(() => exchange(queue, negotiate()))],
    ['a Receive at once', 7, (queue) => receive(queue)],
  ])('answers %s with a failure, and closes', async (_, explanation, misbehave) => {
    const { info, warnings } = await start();
    const queue = await newQueue(info);
    const failure = await misbehave(queue, info);
    expect([failure[1], failure[7], await queue.next()]).toEqual([FAILURE1, explanation, undefined]);
    expect(warnings).toEqual([expect.stringMatching(/the host 'raw' /)]);
  });

  test('works on while a host authenticates again, by the key that its file has by then', async () => {
    const path = newFile(HOST_KEY);
    const { info } = await start({ secretFile: path });
    const queue = await authenticate(await newQueue(info));
    const next = newKey();
    writeFileSync(path, next);
    const challenge = await exchange(queue, negotiate());
    expect(statusOf(await queue.ask(work))).toBe(0);
    expect((await exchange(queue, reply(next, challenge)))[1]).toBe(SUCCESS1);
    rmSync(path);
    await authenticate(queue, next);
    expect([(await answer(queue))[1], await queue.next()]).toEqual([FAILURE1, undefined]);
  });
});

describe('a peer that knows everything of a controller but its key', () => {
  test('cannot keep a queue from its host, or close it', async () => {
    const { info, server } = await start();
    const admin = await enabledAdmin(info);
    const squatter = await connectIo(info, admin);
    const queue = await authenticate(await connectIo(info, admin));
    squatter.socket.destroy();
    await until(() => expect(server.stats().connections).toBe(2));
    expect(statusOf(await queue.ask(command({ opcode: FLUSH })))).toBe(0);
    admin.socket.destroy();
    await queue.closed;
  });

  test('cannot end it with a probe, which its host can', async () => {
    const { info } = await start();
    const admin = await enabledAdmin(info);
    const stranger = await connectIo(info, admin, 0xffff);
    expect((await exchange(stranger, reply(newKey(), await exchange(stranger, negotiate()))))[1]).toBe(FAILURE1);
    expect(statusOf(await admin.ask(command({ opcode: 0x18 })))).toBe(0);
    await authenticate(await connectIo(info, admin, 0xffff));
    await admin.closed;
  });
});

test('the target gives no queue of a controller that ended while its host authenticated', async () => {
  const { info, server, warnings } = await start();
  const admin = await enabledAdmin(info);
  const queue = await connectIo(info, admin);
  admin.socket.destroy();
  await until(() => expect(server.stats().connections).toBe(1));
  await (await authenticate(queue)).closed;
  expect(warnings).toEqual([expect.stringMatching(/its controller ended/)]);
});

test('the target drops an authentication that is left unfinished, the first or a later one', async () => {
  const { info, warnings } = await start({ idleTimeoutMs: 1500 });
  const queues = [await connect(info), await connect(info), await enabledAdmin(info)];
  for (const queue of queues.slice(1)) await exchange(queue, negotiate());
  await Promise.all(queues.map(({ closed }) => closed));
  expect(warnings).toEqual(Array(3).fill(expect.stringMatching(/left its authentication unfinished for 1.5 s/)));
});

test('a public value and a shared secret keep their leading zeros', () => {
  const group = GROUPS.find(({ id }) => id === 1);
  // One value in 256 starts with a zero. With the generator as the peer's value, the secret is the public value.
  let ours = new DhExchange(group);
  while (ours.publicValue.length === 256 && ours.publicValue[0] !== 0) ours = new DhExchange(group);
  const secret = ours.sharedSecret(Buffer.concat([Buffer.alloc(255), Buffer.of(2)]));
  expect([ours.publicValue.length, secret]).toEqual([256, ours.publicValue]);
  const theirs = new DhExchange(group);
  expect(theirs.sharedSecret(ours.publicValue)).toEqual(ours.sharedSecret(theirs.publicValue));
});
