// NVMe/TCP once more, straight from the specification and sharing nothing with lib/, to play either peer in tests.
import { once } from 'node:events';
import net from 'node:net';

export const [ICREQ, ICRESP, H2C_TERM, C2H_TERM, COMMAND, RESPONSE, H2C_DATA, C2H_DATA, R2T] = [
  0, 1, 2, 3, 4, 5, 6, 7, 9,
];
export const [FLUSH, WRITE, READ, WRITE_ZEROES, DSM] = [0, 1, 2, 8, 9];

export function crc32c(bytes) {
  let crc = -1;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return ~crc;
}

function digestOf(bytes) {
  const digest = Buffer.alloc(4);
  digest.writeInt32LE(crc32c(bytes));
  return digest;
}

/** `fields` maps an offset in the PDU to `[size, value]`. */
export function pdu(type, fields = {}, { data = Buffer.alloc(0), flags = 0, digests = 0, padding = 0 } = {}) {
  const header = Buffer.alloc(type <= ICRESP ? 128 : type === COMMAND ? 72 : 24);
  for (const [offset, [size, value]] of Object.entries(fields)) header.writeUIntLE(value, Number(offset), size);
  const used = data.length > 0 ? digests : digests & 1;
  const dataOffset = header.length + (used & 1) * 4 + padding;
  header.set([type, flags | used, header.length, data.length > 0 ? dataOffset : 0]);
  header.writeUInt32LE(dataOffset + data.length + (used & 2) * 2, 4);
  const parts = [header, used & 1 && digestOf(header), Buffer.alloc(padding), data, used & 2 && digestOf(data)];
  return Buffer.concat(parts.filter(Boolean));
}

export function transfer(type, { id, tag = 0, offset = 0, length }, options) {
  return pdu(type, { 8: [2, id], 10: [2, tag], 12: [4, offset], 16: [4, length ?? options.data.length] }, options);
}

export function command({ opcode, id = 1, nsid = 1, length = 0, data, dwords = [] }) {
  const fields = { 8: [1, opcode], 9: [1, 0x40], 10: [2, id], 12: [4, nsid], 40: [4, data?.length ?? length] };
  fields[47] = [1, data ? 0x01 : 0x5a];
  for (const [index, value] of dwords.entries()) fields[48 + 4 * index] = [4, value];
  return pdu(COMMAND, fields, { data });
}

/** A read or write of 512-byte blocks. */
export function io(opcode, id, block, length, { data, fua = false } = {}) {
  return command({ opcode, id, length, data, dwords: [block, 0, length / 512 - 1 + (fua ? 2 ** 30 : 0)] });
}

export const statusOf = (response) => (response.readUInt16LE(22) >> 1) & 0x7ff;
export const dataOf = (bytes) => bytes.subarray(bytes[3]);

export function onPdus(socket, handle) {
  let held = Buffer.alloc(0);
  socket.setNoDelay(true).on('error', () => {});
  socket.on('data', (chunk) => {
    held = Buffer.concat([held, chunk]);
    while (held.length >= 8 && held.length >= held.readUInt32LE(4)) {
      const whole = held.subarray(0, held.readUInt32LE(4));
      held = held.subarray(whole.length);
      handle(whole);
    }
  });
}

/** One connection of a host that does as the test says. */
export class RawQueue {
  received = [];
  #wake = () => {};

  constructor({ address, port }) {
    this.socket = net.connect(port, address);
    this.closed = new Promise((resolve) => this.socket.on('close', resolve)).then(() => this.#wake());
    onPdus(this.socket, (bytes) => {
      this.received.push(bytes);
      this.#wake();
    });
  }

  /** The next PDU; undefined if the connection closes first. */
  async next() {
    while (this.received.length === 0 && !this.socket.closed) await new Promise((wake) => (this.#wake = wake));
    return this.received.shift();
  }

  ask(bytes) {
    this.socket.write(bytes);
    return this.next();
  }

  async connect({ nqn, queue = 0, controller = 0xffff, entries = 32, hostNqn = 'raw', hostId = 1, keepAliveMs = 0 }) {
    await this.ask(pdu(ICREQ));
    const data = Buffer.alloc(1024);
    data[0] = hostId;
    data.writeUInt16LE(controller, 16);
    data.write(nqn, 256);
    data.write(hostNqn, 512);
    return this.ask(command({ opcode: 0x7f, nsid: 1, data, dwords: [queue * 2 ** 16, entries - 1, keepAliveMs] }));
  }
}

/** An enabled controller's admin queue. */
export async function rawAdmin(info, options) {
  const admin = new RawQueue(info);
  const controller = (await admin.connect({ nqn: info.nqn, keepAliveMs: 600_000, ...options })).readUInt16LE(8);
  await admin.ask(command({ opcode: 0x7f, nsid: 0, dwords: [0, 0x14, 0x460001] }));
  return { admin, controller };
}

/** An I/O queue with flow control on, as Linux makes it. */
export async function rawHost(info, options) {
  const { admin, controller } = await rawAdmin(info, options);
  const queue = new RawQueue(info);
  await queue.connect({ nqn: info.nqn, queue: 1, controller, entries: 128, ...options });
  void queue.closed.then(() => admin.socket.destroy());
  return queue;
}

/**
 * Stands between a host and a target. Once a connection is an I/O queue, each PDU goes to `proxy.toHost` or
 * `proxy.toTarget`, with the socket that it is bound for and a function that cuts the connection.
 */
export async function startProxy({ address, port, nqn }) {
  const sockets = new Set();
  const pass = (bytes, to) => to.write(bytes);
  const server = net.createServer((host) => {
    const target = net.connect(proxy.port, address);
    const cut = () => [host, target].map((socket) => socket.destroySoon());
    let phase = 'admin';
    onPdus(host, (bytes) => {
      if (bytes[0] === COMMAND && bytes[8] === 0x7f && bytes[12] === 1 && bytes[50] !== 0) phase = 'connecting';
      if (!proxy.frozen) (phase === 'io' ? proxy.toTarget : proxy.setupToTarget)(bytes, target, cut);
    });
    onPdus(target, (bytes) => {
      if (!proxy.frozen) (phase === 'io' ? proxy.toHost : proxy.setupToHost)(bytes, host, cut);
      if (phase === 'connecting') phase = 'io';
    });
    for (const socket of [host, target]) sockets.add(socket.on('close', () => proxy.frozen || cut()));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const proxy = {
    target: `nvme+tcp://127.0.0.1:${server.address().port}/${nqn}/1`,
    port,
    frozen: false,
    toHost: pass,
    toTarget: pass,
    setupToHost: pass,
    setupToTarget: pass,
    cutAll: () => [...sockets].map((socket) => socket.destroy()),
    close: () => server.close() && proxy.cutAll(),
  };
  return proxy;
}
