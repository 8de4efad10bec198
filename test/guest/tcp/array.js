// Linux's target as an array: several ports, ANA states and referrals.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { run } from '../support/system.js';

export const NQN = 'nqn.2026-01.com.example:array';
const ROOT = '/sys/kernel/config/nvmet';

/** Each part is taken down when the test ends. The subsystem exports a new file for each of `namespaceIds`. */
export function startArray(after, { nqn = NQN, namespaceIds = [1] } = {}) {
  if (!fs.existsSync('/sys/module/nvmet_tcp')) run('modprobe', 'nvmet-tcp');
  const subsystem = `${ROOT}/subsystems/${nqn}`;
  make(after, subsystem, { attr_allow_any_host: 1 });
  const paths = namespaceIds.map((id) => {
    const path = `${tmpdir()}/${nqn}-${id}.bin`;
    fs.writeFileSync(path, '');
    fs.truncateSync(path, 16 << 20);
    after(() => fs.rmSync(path));
    make(after, `${subsystem}/namespaces/${id}`, { device_path: path, buffered_io: 1, enable: 1 });
    return path;
  });
  return { nqn, subsystem, paths };
}

function make(after, folder, attributes) {
  fs.mkdirSync(folder);
  after(() => fs.rmdirSync(folder));
  for (const [name, value] of Object.entries(attributes)) fs.writeFileSync(`${folder}/${name}`, String(value));
}

const listenerOf = (port) => ({
  addr_trtype: 'tcp',
  addr_adrfam: 'ipv4',
  addr_traddr: '127.0.0.1',
  addr_trsvcid: port,
});

/** A port on the guest's loopback. nvmet listens only on one that has a subsystem. */
export function addPort(after, port, { nqn, subsystem }) {
  const folder = `${ROOT}/ports/${port}`;
  const link = `${folder}/subsystems/${nqn}`;
  make(after, folder, listenerOf(port));
  const plug = () => fs.symlinkSync(subsystem, link);
  const unplug = () => fs.unlinkSync(link);
  plug();
  after(() => fs.existsSync(link) && unplug());
  return {
    port,
    target: `nvme+tcp://127.0.0.1:${port}/${nqn}/1`,
    plug,
    unplug,
    setState: (state) => fs.writeFileSync(`${folder}/ana_groups/1/ana_state`, state),
    referTo: (other) => make(after, `${folder}/referrals/${other}`, { ...listenerOf(other), enable: 1 }),
  };
}

/** How many connections the target has on a port, by the kernel's table of sockets. */
export function connectionsOn(port) {
  const established = new RegExp(`^ *\\d+: 0100007F:${port.toString(16).padStart(4, '0')} \\S+ 01 `, 'gim');
  return fs.readFileSync('/proc/net/tcp', 'utf8').match(established)?.length ?? 0;
}
