import { addon } from '../base/addon.js';

/** A numeric address, IPv4 or IPv6, and a port. */
export interface Endpoint {
  readonly address: string;
  readonly port: number;
}

/** Bits of a socket's events. `broken` means reset or failed, and is reported whatever is watched. */
export const Event = { readable: 1, writable: 2, broken: 4 } as const;

export interface HeartbeatState {
  /** How long the last message has gone unanswered; 0 once it is answered. */
  readonly silentNs: number;
  /** Why the connection ended; 0 while it lives. */
  readonly errno: number;
  /** How many messages it has sent, and how many bytes have come back. */
  readonly messages: number;
  readonly answerBytes: number;
  /** Of all heartbeats so far. */
  readonly cpuNs: number;
}

/** Non-blocking TCP sockets, each named by a positive id. Nothing here needs the event loop or keeps it alive. */
export interface Sockets {
  /** Readable while a socket has an event. It lives until `close()`. */
  descriptor(): number;
  /** Returns before the connection is made: until then `send` moves nothing, and then it reports any failure. */
  connect(address: string, port: number): number;
  listen(address: string, port: number): number;
  /** 0 if no peer waits. */
  accept(listener: number): number;
  /**
   * `send` and `receive` return the bytes transferred, 0 if they would block, or a negative errno. The end of the
   * stream is reported as ECONNRESET.
   */
  send(id: number, bytes: Uint8Array, start: number, end: number): number;
  send(id: number, a: Uint8Array, aStart: number, aEnd: number, b: Uint8Array, bStart: number, bEnd: number): number;
  /**
   * Sends `count` stretches of memory as one. Each is three numbers of `parts`: its source, an offset and a length. A
   * source is an arena's id, or if negative the complement (`~`) of an index in `buffers`.
   */
  sendParts(id: number, parts: Int32Array, count: number, buffers: readonly Uint8Array[]): number;
  receive(id: number, bytes: Uint8Array, start: number, end: number): number;
  /** Chooses the events to report. A new socket has `readable`. */
  watch(id: number, events: number): void;
  /** Lists pairs of an id and its events, without waiting, and returns the number of pairs. */
  ready(pairs: Int32Array): number;
  local(id: number): Endpoint;
  peer(id: number): Endpoint;
  unacknowledgedBytes(id: number): number;
  /** Closes one socket. With `discard`, what it has not yet sent never leaves. */
  remove(id: number, discard: boolean): void;
  /** Gives a socket away to a thread, which sends the same bytes `intervalNs` after each answer. One at a time. */
  startHeartbeat(id: number, bytes: Uint8Array, start: number, end: number, intervalNs: number): void;
  heartbeat(): HeartbeatState;
  /** Also closes its socket. */
  stopHeartbeat(): void;
  close(): void;
}

interface Net {
  Sockets: new () => Sockets;
  /** Notices are texts that every thread of the process can read, oldest first, each with a number of its own. */
  postNotice(text: string): void;
  readNotices(): [number: number, text: string][];
  withdrawNotice(number: number): void;
  /** It rises with each change to them. */
  noticesVersion(): number;
  /** As a signed 32-bit number, which V8 need not box. */
  crc32c(bytes: Uint8Array, start: number, end: number): number;
  /** What `crc32c` runs on a CPU without the instruction. */
  portableCrc32c(bytes: Uint8Array, start: number, end: number): number;
}

export function net(): Net {
  return addon<Net>();
}

/** `host:port`, with an IPv6 address in brackets. */
export function formatEndpoint({ address, port }: Endpoint): string {
  return `${address.includes(':') ? `[${address}]` : address}:${port}`;
}
