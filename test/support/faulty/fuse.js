// Just enough of the kernel's FUSE protocol, version 7.31 of <linux/fuse.h>, to serve a folder of fixed names.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { constants } from 'node:os';

const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  FLUSH: 25,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  INTERRUPT: 36,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
};
const UNANSWERED = [Opcode.FORGET, Opcode.INTERRUPT, Opcode.BATCH_FORGET];
/** The requests that are about a file and not its data. FLUSH is what close() sends. */
const METADATA = [Opcode.GETATTR, Opcode.STATFS, Opcode.OPEN, Opcode.FLUSH];
const ASYNC_READ = 1 << 0;
const BIG_WRITES = 1 << 5;
const ASYNC_DIO = 1 << 15;
const PARALLEL_DIROPS = 1 << 18;
const MAX_PAGES = 1 << 22;
const FOPEN_DIRECT_IO = 1;
const FATTR_SIZE = 1 << 3;
const FALLOC_FL_KEEP_SIZE = 0x01;
const FALLOC_FL_PUNCH_HOLE = 0x02;
const FALLOC_FL_ZERO_RANGE = 0x10;
const IN_HEADER_BYTES = 40;
const WRITE_IN_BYTES = 40;
const MAX_WRITE_BYTES = 1 << 20;
const ROOT_NODE = 1;
const FIRST_FILE_NODE = 2;

/** A structure of `bytes` bytes, from its fields by offset. A bigint takes 64 bits, and a number 32. */
function struct(bytes, fields = {}) {
  const buffer = Buffer.alloc(bytes);
  for (const [offset, value] of Object.entries(fields)) {
    if (typeof value === 'bigint') buffer.writeBigUInt64LE(value, Number(offset));
    else buffer.writeInt32LE(value, Number(offset));
  }
  return buffer;
}

/** fuse_attr: the inode, size, mode, link count and block size. */
function attributes(node, file) {
  const mode = file ? fs.constants.S_IFREG | 0o600 : fs.constants.S_IFDIR | 0o700;
  return struct(88, { 0: BigInt(node), 8: BigInt(file?.size() ?? 0), 60: mode, 64: 1, 80: 4096 });
}

/** fuse_init_out: the version, flags, limits on background requests, largest write, and most pages of a request. */
function initialization() {
  const flags = ASYNC_READ | BIG_WRITES | ASYNC_DIO | PARALLEL_DIROPS | MAX_PAGES;
  return struct(64, { 0: 7, 4: 31, 12: flags, 16: (1024 << 16) | 1024, 20: MAX_WRITE_BYTES, 28: 256 });
}

async function answer(files, opcode, node, body) {
  const file = Object.values(files)[node - FIRST_FILE_NODE];
  const u64 = (offset) => Number(body.readBigUInt64LE(offset));
  if (METADATA.includes(opcode)) await file?.hold?.('metadata');
  switch (opcode) {
    case Opcode.INIT:
      return [initialization()];
    case Opcode.LOOKUP: {
      const name = body.toString('utf8', 0, body.length - 1);
      if (node !== ROOT_NODE || !Object.hasOwn(files, name)) throw 'ENOENT';
      await files[name].hold?.('metadata');
      const found = FIRST_FILE_NODE + Object.keys(files).indexOf(name);
      return [struct(40, { 0: BigInt(found) }), attributes(found, files[name])];
    }
    case Opcode.SETATTR:
      if (body.readUInt32LE(0) & FATTR_SIZE) file.resize(u64(16));
      return [struct(16), attributes(node, file)];
    case Opcode.GETATTR:
      return [struct(16), attributes(node, file)];
    case Opcode.STATFS:
      return [struct(80, { 40: 4096, 44: 255, 48: 4096 })];
    case Opcode.OPEN:
      // Direct I/O keeps the page cache out, so that each request and each short count passes through as it is.
      return [struct(16, { 8: FOPEN_DIRECT_IO })];
    case Opcode.OPENDIR:
      return [struct(16)];
    case Opcode.READ:
      return [await file.read(u64(8), body.readUInt32LE(16))];
    case Opcode.WRITE:
      return [struct(8, { 0: await file.write(u64(8), body.subarray(WRITE_IN_BYTES)) })];
    case Opcode.FSYNC:
      await file.flush();
      return [];
    case Opcode.FALLOCATE: {
      const mode = body.readUInt32LE(24);
      if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) await file.trim(u64(8), u64(16));
      if (!(mode & FALLOC_FL_KEEP_SIZE)) file.resize(Math.max(file.size(), u64(8) + u64(16)));
      return [];
    }
    case Opcode.FLUSH:
    case Opcode.READDIR:
    case Opcode.RELEASE:
    case Opcode.RELEASEDIR:
      return [];
    default:
      throw 'ENOSYS';
  }
}

async function handle(fd, files, request) {
  const opcode = request.readUInt32LE(4);
  if (UNANSWERED.includes(opcode)) return;
  let parts = [];
  let errno = 0;
  try {
    parts = await answer(files, opcode, Number(request.readBigUInt64LE(16)), request.subarray(IN_HEADER_BYTES));
  } catch (thrown) {
    if (typeof thrown !== 'string') throw thrown;
    errno = constants.errno[thrown];
  }
  const bytes = parts.reduce((sum, part) => sum + part.length, 16);
  fs.writevSync(fd, [struct(16, { 0: bytes, 4: -errno, 8: request.readBigUInt64LE(8) }), ...parts]);
}

/**
 * Mounts `files`, an object of files by name, and serves them until the process ends. A file has size(), resize(),
 * read(), write(), trim() and flush(). The last four may return promises, and fail by throwing the name of an errno.
 * If it has hold(), each lookup, stat, open and close waits for `hold('metadata')`.
 */
export function serveFiles(mountPoint, files) {
  const fd = fs.openSync('/dev/fuse', 'r+');
  const options = `fd=3,rootmode=40000,user_id=${process.getuid()},group_id=${process.getgid()}`;
  const flags = ['--internal-only', '--no-canonicalize', '--no-mtab', '-t', 'fuse', '-o', options];
  execFileSync('mount', [...flags, 'qpair-faulty', mountPoint], { stdio: ['ignore', 'ignore', 'pipe', fd] });
  const buffer = Buffer.alloc(MAX_WRITE_BYTES + 4096);
  const next = () =>
    fs.read(fd, buffer, 0, buffer.length, null, (error, bytes) => {
      // ENOENT means that the request was interrupted before it could be read.
      if (error && error.code !== 'ENOENT' && error.code !== 'EINTR') throw error;
      if (!error) void handle(fd, files, Buffer.from(buffer.subarray(0, bytes)));
      next();
    });
  next();
}
