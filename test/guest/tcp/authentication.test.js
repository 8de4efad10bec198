// DH-HMAC-CHAP, both ways against Linux, with keys from nvme-cli. Debian's 6.1 is built without it.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { open, serve } from 'qpair';
import { startChooser } from '../../fabrics/chap.js';
import { run, until } from '../support/system.js';
import { test } from '../support/test.js';
import { addressFlags, findDrive, HOST_ID, HOST_NQN, NQN, shell } from './linux-host.js';
import { NQN as NVMET_NQN, startNvmet } from './nvmet.js';

const NVMET = '/sys/kernel/config/nvmet';
const HASHES = { 1: 'hmac(sha256)', 2: 'hmac(sha384)', 3: 'hmac(sha512)' };
const GROUPS = ['null', 'ffdhe2048', 'ffdhe3072', 'ffdhe4096', 'ffdhe6144', 'ffdhe8192'];
/** Each group once, and each hash twice. */
const CHOICES = GROUPS.map((_, group) => ({ hash: (group % 3) + 1, group }));
const [secretFile, controllerSecretFile] = ['host.key', 'controller.key'].map((name) => `${tmpdir()}/${name}`);

let keys;
/** Puts two of the six kinds of key that nvme-cli makes in the two files, and returns them. */
function chooseKeys(index) {
  keys ??= ['-m 0 -l 32', '-m 1', '-m 0 -l 48', '-m 2', '-m 0 -l 64', '-m 3'].map((flags) =>
    run('nvme', 'gen-dhchap-key', '-n', HOST_NQN, ...flags.split(' ')),
  );
  return [secretFile, controllerSecretFile].map((path, which) => {
    const key = keys[(index + which) % keys.length];
    fs.writeFileSync(path, key);
    return key.trim();
  });
}

async function startTarget(after) {
  if (!fs.existsSync('/sys/module/nvme_tcp')) await shell('modprobe nvme-tcp');
  chooseKeys(0);
  const disk = await open('sim:latency=0,size=1m', { write: true });
  const warnings = [];
  const onWarning = (text) => warnings.push(text);
  const server = await serve(disk, { port: 0, nqn: NQN, secretFile, controllerSecretFile, onWarning });
  const proxy = await startChooser(server.info);
  after(async () => {
    await shell(`nvme disconnect -n ${NQN}`);
    proxy.close();
    await server.close();
    await disk.close();
  });
  return { disk, proxy, warnings, port: server.info.port, proxyPort: new URL(proxy.target).port };
}

/** Connects Linux's host as the line that `qpair serve` prints does. Returns the controller's folder in sysfs. */
async function connectLinux(port, options) {
  const fabrics = await fs.promises.open('/dev/nvme-fabrics', 'r+');
  const who = `nqn=${NQN},hostnqn=${HOST_NQN},hostid=${HOST_ID}`;
  try {
    await fabrics.write(`transport=tcp,traddr=127.0.0.1,trsvcid=${port},${who},nr_io_queues=1${options}`);
    const { buffer } = await fabrics.read({ position: 0 });
    return `/sys/class/nvme/nvme${/instance=(\d+)/.exec(buffer)[1]}`;
  } finally {
    await fabrics.close();
  }
}

test("authenticates Linux's host mutually, with each hash, group and kind of key", async ({ after }) => {
  const { proxy, proxyPort, warnings } = await startTarget(after);
  for (const [index, offer] of CHOICES.entries()) {
    const [host, controller] = chooseKeys(index);
    proxy.offer = offer;
    const folder = await connectLinux(proxyPort, `,dhchap_secret=${host},dhchap_ctrl_secret=${controller}`);
    await fs.promises.writeFile(`${folder}/delete_controller`, '1');
    assert.deepEqual([proxy.chosen.splice(0), warnings], [[offer, offer], []]);
  }
});

test("refuses Linux's host without the key, and serves it one way through a change of key", async ({ after }) => {
  const { disk, proxy, port, proxyPort, warnings } = await startTarget(after);
  const [host, other] = chooseKeys(0);
  for (const [options, warning] of [
    ['', /left without authenticating/],
    [`,dhchap_secret=${other}`, /did not prove that it has the host's key/],
    [`,dhchap_secret=${host},dhchap_ctrl_secret=${host}`, /did not accept the controller's key/],
  ]) {
    await assert.rejects(connectLinux(port, options), { syscall: 'write' });
    assert.match(await until('a warning', () => warnings.shift()), warning);
  }

  proxy.offer = { hash: 1, group: 1 };
  assert.match(await shell(`nvme discover ${addressFlags(port)}`), new RegExp(NQN));
  const folder = await connectLinux(proxyPort, `,dhchap_secret=${host}`);
  const drive = await until('the remote drive', findDrive);
  await fs.promises.writeFile(`${folder}/dhchap_secret`, chooseKeys(3)[0]);
  await until('both queues to authenticate again', () => proxy.accepted === 4);
  await disk.write(Buffer.alloc(4096, 'served'), 1 << 19);
  assert.equal(
    await shell(`dd if=${drive} bs=4096 skip=128 count=1 iflag=direct`),
    String(Buffer.alloc(4096, 'served')),
  );
  // A new connection would have authenticated once more.
  assert.deepEqual([proxy.accepted, warnings], [4, []]);
});

/** Linux's target, open only to one host, whose settings `configure` sets. */
function startGuardedNvmet(after) {
  const nvmet = startNvmet(after);
  const [subsystem, host] = [`${NVMET}/subsystems/${NVMET_NQN}`, `${NVMET}/hosts/${HOST_NQN}`];
  fs.mkdirSync(host);
  fs.writeFileSync(`${subsystem}/attr_allow_any_host`, '0');
  fs.symlinkSync(host, `${subsystem}/allowed_hosts/${HOST_NQN}`);
  after(() => {
    fs.unlinkSync(`${subsystem}/allowed_hosts/${HOST_NQN}`);
    fs.rmdirSync(host);
  });
  const configure = (settings) => {
    for (const [name, value] of Object.entries(settings)) fs.writeFileSync(`${host}/dhchap_${name}`, value);
  };
  const anonymous = `${nvmet.target}?hostnqn=${HOST_NQN}`;
  const oneWay = `${anonymous}&secret-file=${secretFile}`;
  return { ...nvmet, configure, anonymous, oneWay, mutual: `${oneWay}&controller-secret-file=${controllerSecretFile}` };
}

test("authenticates mutually to Linux's target, with each hash, group and kind of key", async ({ after }) => {
  const { configure, mutual } = startGuardedNvmet(after);
  for (const [index, { hash, group }] of CHOICES.entries()) {
    const [key, controllerKey] = chooseKeys(index);
    configure({ key, ctrl_key: controllerKey, hash: HASHES[hash], dhgroup: GROUPS[group] });
    const disk = await open(mutual);
    assert.equal(await disk.read(Buffer.alloc(4096), 0), 4096);
    await disk.close();
  }
});

test("is refused by Linux's target without the key, and reconnects to it with one", async ({ after }) => {
  const { configure, anonymous, oneWay, mutual, plug, unplug } = startGuardedNvmet(after);
  const [key, controllerKey] = chooseKeys(0);
  const fails = (target, message) => assert.rejects(open(target), { code: 'ERR_QPAIR_AUTHENTICATION', message });
  await fails(mutual, /does not authenticate itself/);
  configure({ key: controllerKey, dhgroup: 'ffdhe2048' });
  await fails(anonymous, /requires the host/);
  await fails(oneWay, /did not accept the key/);
  configure({ key });
  await fails(mutual, /controller's key/);
  configure({ ctrl_key: key });
  await fails(mutual, /did not prove/);

  const disk = await open(`${oneWay}&digest=1`, { write: true });
  const [data, back] = [Buffer.alloc(4096, 'kept'), Buffer.alloc(4096)];
  await disk.write(data, 0);
  unplug();
  plug();
  disk.readSync(back, 0);
  assert.deepEqual([back, disk.stats().engine.reconnects], [data, 1]);
  await disk.close();
});
