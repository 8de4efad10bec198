// Linux's host.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { promisify } from 'node:util';

export const NQN = 'nqn.2026-01.com.example:qpair';
export const HOST_ID = '11111111-2222-4333-8444-555555555555';
export const HOST_NQN = `nqn.2014-08.org.nvmexpress:uuid:${HOST_ID}`;

/** The target runs in this process, so nothing that touches its drive may block. */
export async function shell(script) {
  return (await promisify(execFile)('sh', ['-ec', script], { cwd: tmpdir(), timeout: 100_000 })).stdout;
}

export function findDrive() {
  const isOurs = (name) =>
    /^nvme\d+n\d+$/.test(name) && fs.readFileSync(`/sys/block/${name}/device/subsysnqn`, 'utf8').trim() === NQN;
  const name = fs.readdirSync('/sys/block').find(isOurs);
  return name !== undefined && fs.existsSync(`/dev/${name}`) && `/dev/${name}`;
}

/** The flags of nvme-cli that name a target on loopback, and this host. */
export function addressFlags(port) {
  return `-t tcp -a 127.0.0.1 -s ${port} --hostnqn=${HOST_NQN} --hostid=${HOST_ID}`;
}
