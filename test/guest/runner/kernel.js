// Debian's kernels, unpacked into a cache that all checkouts share. None is ever installed.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { homedir } from 'node:os';
import { basename, join } from 'node:path';
import { output, SetupError } from './host.js';

/** The suite whose `linux-image-amd64` each kernel is. */
export const KERNELS = { newest: 'trixie-backports', 6.12: 'trixie', 6.1: 'bookworm' };

const BOOT_MODULES = ['virtio_pci', '9pnet_virtio', '9p', 'overlay'];
const MODULES = [
  ...['nvme', 'null_blk', 'loop', 'configfs', 'virtio_blk', 'ext4', 'crc32c_generic', 'dm-mod', 'md-mod'],
  ...['vfio-pci', 'vfio_iommu_type1', 'nvme-tcp', 'nvmet-tcp', 'xfs'],
];

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'qpair', 'guest');
const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';

// All that the initramfs does is reach the host's files. The rest of the start is in init.sh, and so is never stale.
const FIRST_STAGE = `#!/busybox sh
for module in /modules/*; do /busybox insmod "$module"; done
/busybox mkdir /run-share
/busybox mount -t 9p -o trans=virtio,version=9p2000.L run /run-share
exec /busybox sh /run-share/init.sh
`;

async function debianMirror() {
  const format = ['--no-release-info', '--format', '$(RELEASE) $(REPO_URI)'];
  const sources = (await output('apt-get', ['indextargets', ...format])).split('\n').map((line) => line.split(' '));
  const codename = /^VERSION_CODENAME=(\w+)/m.exec(fs.readFileSync('/etc/os-release', 'utf8'))?.[1];
  const mirror = sources.find(([release]) => release === codename)?.[1];
  if (mirror === undefined || !fs.existsSync(KEYRING)) {
    throw new SetupError("apt has no Debian source, which the guest's kernels come from; run it on Debian");
  }
  return mirror;
}

/** Unpacks a suite's kernel into `work`/tree, with apt's state kept apart from the machine's. */
async function download(suite, work) {
  for (const folder of ['lists/partial', 'cache', 'debs']) fs.mkdirSync(join(work, folder), { recursive: true });
  fs.writeFileSync(join(work, 'sources.list'), `deb [signed-by=${KEYRING}] ${await debianMirror()} ${suite} main\n`);
  const options = [
    `Dir::Etc::sourcelist=${work}/sources.list`,
    'Dir::Etc::sourceparts=-',
    `Dir::State::lists=${work}/lists`,
    'Dir::State::status=/dev/null',
    `Dir::Cache=${work}/cache`,
    'Acquire::Retries=3',
  ].flatMap((option) => ['-o', option]);
  await output('apt-get', [...options, 'update']);
  const needs = await output('apt-cache', [...options, 'depends', '--recurse', '--important', 'linux-image-amd64']);
  const packages = needs.match(/^linux-(image|base|binary|modules)-\d\S+/gm);
  if (packages === null) throw new SetupError(`Debian's ${suite} offered no kernel; check that apt reaches its mirror`);
  await output('apt-get', [...options, 'download', ...packages], { cwd: join(work, 'debs') });
  for (const deb of fs.readdirSync(join(work, 'debs'))) {
    await output('dpkg-deb', ['-x', join(work, 'debs', deb), join(work, 'tree')]);
  }
  return fs.readdirSync(join(work, 'tree'), { recursive: true }).map((file) => join(work, 'tree', file));
}

/** The files of these modules and of all that they need, each after its needs. A built-in module has no file. */
async function withDependencies(names, files, found = new Set()) {
  for (const name of names) {
    const pattern = new RegExp(`/${name.replace(/[-_]/g, '[-_]')}\\.ko(\\.xz)?$`);
    const file = files.find((candidate) => pattern.test(candidate));
    if (file === undefined || found.has(file)) continue;
    const needs = (await output('modinfo', ['-F', 'depends', file])).match(/[\w-]+/g) ?? [];
    await withDependencies(needs, files, found);
    found.add(file);
  }
  return [...found];
}

/** Decompressed here, once, since the emulator would take far longer at each boot. */
async function copyModule(file, folder, prefix = '') {
  const copy = join(folder, prefix + basename(file));
  fs.mkdirSync(folder, { recursive: true });
  fs.copyFileSync(file, copy);
  if (copy.endsWith('.xz')) await output('xz', ['-d', copy]);
}

async function buildInitramfs(files, work, to) {
  const root = join(work, 'initramfs');
  for (const [index, file] of (await withDependencies(BOOT_MODULES, files)).entries()) {
    await copyModule(file, join(root, 'modules'), `${String(index).padStart(2, '0')}-`);
  }
  fs.copyFileSync('/bin/busybox', join(root, 'busybox'));
  fs.writeFileSync(join(root, 'init'), FIRST_STAGE, { mode: 0o755 });
  const input = fs.readdirSync(root, { recursive: true }).join('\n');
  await output('cpio', ['-o', '-H', 'newc', '--quiet', '-O', to], { cwd: root, input });
}

async function build(suite, work) {
  const files = await download(suite, work);
  const named = (pattern) => files.filter((file) => pattern.test(basename(file)));
  const version = basename(join(named(/^modules\.builtin$/)[0], '..'));
  const built = join(work, 'built');
  const modules = join(built, 'lib/modules', version);
  for (const file of await withDependencies(MODULES, files)) await copyModule(file, modules);
  for (const file of named(/^modules\.(builtin|order)/)) fs.copyFileSync(file, join(modules, basename(file)));
  await output('depmod', ['-b', built, version]);
  fs.copyFileSync(named(/^vmlinuz/)[0], join(built, 'vmlinuz'));
  await buildInitramfs(files, work, join(built, 'initramfs'));
  return built;
}

/** The folder that holds a kernel's `vmlinuz`, `initramfs` and `lib/modules`. */
export async function prepareKernel(name) {
  const recipe = JSON.stringify([KERNELS[name], BOOT_MODULES, MODULES, FIRST_STAGE]);
  const folder = join(CACHE, `${name}-${createHash('sha256').update(recipe).digest('hex').slice(0, 8)}`);
  if (fs.existsSync(folder)) return folder;
  console.error(`Fetching the ${name} kernel into ${folder}`);
  fs.mkdirSync(CACHE, { recursive: true });
  const work = fs.mkdtempSync(join(CACHE, 'partial-'));
  const removeWork = () => fs.rmSync(work, { recursive: true, force: true });
  process.on('exit', removeWork);
  const built = await build(KERNELS[name], work);
  // Another run may have got there first, with the same files.
  if (!fs.existsSync(folder)) fs.renameSync(built, folder);
  removeWork();
  return folder;
}
