// The keys of DH-HMAC-CHAP, in the form that `nvme gen-dhchap-key` prints: `DHHC-1:TRANSFORM:BASE64:`.
import { createHmac } from 'node:crypto';
import { resolve } from 'node:path';
import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';
import { crc32 } from 'node:zlib';
import { invalid, show } from '../../base/errors.js';
import { string } from '../../base/input/check.js';
import { readTextFile } from '../../base/input/text-file.js';
import { statusOf } from '../../base/os/file-identity.js';
import { HASHES } from './proof.js';

interface ChapKey {
  /** The id of the hash that binds the secret to an NQN, or 0 to use the secret as it is. */
  readonly transform: number;
  readonly secret: Buffer;
}

const KEY = /DHHC-1:(\w*):([\w+/=]*)/gi;
const SECRET_SIZES = [32, 48, 64];
const CRC_BYTES = 4;
const MAX_FILE_BYTES = 64 * 1024;
const MAKE_ONE = 'save in it the one line that "nvme gen-dhchap-key" prints';

/** Undefined if the length or the checksum is wrong. */
function decodeSecret(base64: string): Buffer | undefined {
  const bytes = Buffer.from(base64, 'base64');
  const secret = bytes.subarray(0, -CRC_BYTES);
  const intact = SECRET_SIZES.includes(secret.length) && bytes.readUInt32LE(secret.length) === crc32(secret);
  return intact ? secret : undefined;
}

/** No error quotes the text, since even a damaged key is a secret. */
function parseKey(text: string, name: string): ChapKey {
  const found = [...text.replace(/^\s*#.*/gm, '').matchAll(KEY)];
  if (found.length === 0) throw invalid(`${name} holds no key that starts with DHHC-1`, MAKE_ONE);
  if (found.some(([key]) => key !== found[0][0])) throw invalid(`${name} holds more than one key`, MAKE_ONE);
  const [[, transform, base64]] = found;
  if (!/^0?[0-3]$/.test(transform)) throw invalid(`${name} holds a key whose transform is not 00 to 03`, MAKE_ONE);
  const secret = decodeSecret(base64);
  if (secret === undefined) {
    throw invalid(`${name} holds a damaged key, whose length or checksum is wrong`, 'copy it again, on one line');
  }
  return { transform: Number(transform), secret };
}

/** Refuses a key, with or without its prefix, that stands where the name of its file belongs. */
export function checkKeyPath(value: unknown, what: string): string {
  const path = string(value, what);
  if (!/DHHC-1:/i.test(path) && decodeSecret(path) === undefined) return path;
  throw invalid(`${what} is a key, and not the name of a file`, 'save the key in a file, and name that');
}

/**
 * A pipe can be read only once, but one command may open its target many times. So its text is kept, in a place that
 * the threads started later inherit.
 */
function readKeyText(path: string, what: string): string {
  const status = statusOf(path);
  if (!status?.isFIFO()) return readTextFile(path, what, MAX_FILE_BYTES);
  const name = `qpair key ${status.dev} ${status.ino} ${status.birthtimeNs}`;
  const kept = getEnvironmentData(name);
  if (typeof kept === 'string') return kept;
  const text = readTextFile(path, what, MAX_FILE_BYTES);
  if (text === '') throw invalid(`${what} ${show(path)} is a pipe that is empty or has been read`, 'use a file');
  setEnvironmentData(name, text);
  return text;
}

/** A file that holds a key. The key is in a private field, so that printing the object does not show it. */
export class KeyFile {
  readonly #path: string;
  #key: ChapKey;

  /** `what` names the file in errors, such as "the secret file". */
  constructor(path: string, what: string) {
    this.#key = parseKey(readKeyText(checkKeyPath(path, what), what), `${what} ${show(path)}`);
    this.#path = resolve(path);
  }

  /** The HMAC key with which the owner of `nqn` proves who it is. The file is read again, so that a key can be changed. */
  keyFor(nqn: string): Buffer {
    try {
      if (statusOf(this.#path)?.isFile()) this.#key = parseKey(readTextFile(this.#path, '', MAX_FILE_BYTES), '');
    } catch {
      // The file may be half written, or no longer readable. The last good key stays in use.
    }
    const { transform, secret } = this.#key;
    const hash = HASHES.find(({ id }) => id === transform);
    return hash === undefined ? secret : createHmac(hash.name, secret).update(`${nqn}NVMe-over-Fabrics`).digest();
  }
}

/** Both sides have the same keys. */
export interface ChapKeys {
  /** With it, the host proves who it is. */
  readonly host: KeyFile;
  /** With it, the controller does. */
  readonly controller: KeyFile | undefined;
}

export interface KeyPaths {
  readonly secretFile?: string | undefined;
  readonly controllerSecretFile?: string | undefined;
}

/** Undefined if no file is named. */
export function readKeys({ secretFile, controllerSecretFile }: KeyPaths): ChapKeys | undefined {
  if (secretFile === undefined) {
    if (controllerSecretFile === undefined) return undefined;
    throw invalid(
      'a controller secret file is given without a secret file',
      'give secret-file too, since a controller proves itself only to a host that has done so',
    );
  }
  const host = new KeyFile(secretFile, 'the secret file');
  if (controllerSecretFile === undefined) return { host, controller: undefined };
  return { host, controller: new KeyFile(controllerSecretFile, 'the controller secret file') };
}
