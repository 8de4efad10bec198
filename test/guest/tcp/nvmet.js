// Linux's target.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { run } from '../support/system.js';

export const NQN = 'nqn.2026-01.com.example:nvmet';
const SUBSYSTEM = `/sys/kernel/config/nvmet/subsystems/${NQN}`;
const PORT = '/sys/kernel/config/nvmet/ports/1';

function configure(folder, attributes) {
  fs.mkdirSync(folder);
  for (const [name, value] of Object.entries(attributes)) fs.writeFileSync(`${folder}/${name}`, String(value));
}

/** Exports a new file on the guest's loopback. */
export function startNvmet(after, { family = 'ipv4', address = '127.0.0.1', capsuleBytes = 16_384 } = {}) {
  if (!fs.existsSync('/sys/module/nvmet_tcp')) run('modprobe', 'nvmet-tcp');
  const path = `${tmpdir()}/nvmet.bin`;
  fs.writeFileSync(path, '');
  fs.truncateSync(path, 16 << 20);
  configure(SUBSYSTEM, { attr_allow_any_host: 1 });
  configure(`${SUBSYSTEM}/namespaces/1`, { device_path: path, buffered_io: 1, enable: 1 });
  const listen = { addr_trtype: 'tcp', addr_adrfam: family, addr_traddr: address, addr_trsvcid: 4420 };
  configure(PORT, { ...listen, param_inline_data_size: capsuleBytes });
  const plug = () => fs.symlinkSync(SUBSYSTEM, `${PORT}/subsystems/${NQN}`);
  const unplug = () => fs.unlinkSync(`${PORT}/subsystems/${NQN}`);
  plug();
  after(() => {
    unplug();
    for (const folder of [PORT, `${SUBSYSTEM}/namespaces/1`, SUBSYSTEM]) fs.rmdirSync(folder);
    fs.rmSync(path);
  });
  const base = `nvme+tcp://${family === 'ipv6' ? `[${address}]` : address}:4420`;
  return { path, base, target: `${base}/${NQN}/1`, plug, unplug };
}
