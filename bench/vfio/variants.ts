// The driver has no switches. A technique is turned off by editing a copy of the source, and building that.
import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export interface Variant {
  readonly name: string;
  /** A file, some text in it, and what replaces that. */
  readonly edits?: readonly (readonly [string, string, string])[];
  readonly withoutLto?: boolean;
}

const RING = 'native/vfio/ring.h';
const PAIR = 'native/vfio/queue_pair.h';
const PAIR_CODE = 'native/vfio/queue_pair.cc';

const TRACKERS_BEHIND_POINTERS = `struct Chained {
  explicit Chained(uint32_t depth) { while (depth-- > 0) all.push_back(std::make_unique<Tracker>()); }
  Tracker& operator[](uint32_t slot) const { return *all[slot]; }
  std::vector<std::unique_ptr<Tracker>> all;
} trackers_;`;

export const VARIANTS: readonly Variant[] = [
  { name: 'Nothing' },
  { name: 'One SQ doorbell a batch', edits: [[RING, 'outstanding_++;', 'outstanding_++; Publish();']] },
  {
    name: 'A CQ doorbell only for room',
    edits: [[RING, 'if (unacknowledged_ + outstanding_ >= completion_entries_) Acknowledge();', 'Acknowledge();']],
  },
  {
    name: 'Hot and cold cache lines',
    edits: [
      [PAIR, 'int32_t result;', 'int32_t result; char cold[120];'],
      [PAIR, 'static_assert(sizeof(Tracker) == 8);', ''],
    ],
  },
  {
    name: 'No chained loads',
    edits: [[PAIR, 'alignas(64) std::vector<Tracker> trackers_;', TRACKERS_BEHIND_POINTERS]],
  },
  { name: 'Look-ahead prefetch', edits: [[PAIR_CODE, '__builtin_prefetch(&trackers_[id & kSlotMask], 1);', '{}']] },
  {
    name: 'Non-temporal stores',
    edits: [[RING, '#if defined(__SSE2__)', '#if 0']],
  },
  { name: 'LTO', withoutLto: true },
];

const ROOT = fileURLToPath(new URL('../../..', import.meta.url));
const WORK = join(ROOT, 'out/techniques');

function editedSources({ name, edits = [] }: Variant): Map<string, string> {
  const below = (folder: string) =>
    readdirSync(join(ROOT, folder), { recursive: true, encoding: 'utf8' }).map((path) => `${folder}/${path}`);
  const paths = [
    'CMakeLists.txt',
    ...['native', 'test/vfio/model'].flatMap(below).filter((path) => path.includes('.')),
  ];
  const sources = new Map(paths.map((path) => [path, readFileSync(join(ROOT, path), 'utf8')]));
  for (const [path, from, to] of edits) {
    const parts = sources.get(path)?.split(from) ?? [];
    if (parts.length !== 2) throw new Error(`${path} no longer has one "${from}"; update the variant "${name}"`);
    sources.set(path, parts.join(to));
  }
  return sources;
}

/** Returns a folder for QPAIR_PREBUILD. It needs CMake. */
export function buildVariant(variant: Variant): string {
  const folder = join(WORK, variant.name.toLowerCase().replaceAll(' ', '-'));
  const build = join(folder, 'build');
  for (const [path, text] of editedSources(variant)) {
    const copy = join(folder, path);
    mkdirSync(dirname(copy), { recursive: true });
    if (!existsSync(copy) || readFileSync(copy, 'utf8') !== text) writeFileSync(copy, text);
  }
  // With this, ccache sees that most files are the same in every copy.
  const env = { ...process.env, CCACHE_BASEDIR: folder, CCACHE_NOHASHDIR: '1' };
  const cmake = (...args: string[]) => execFileSync('cmake', args, { env, stdio: ['ignore', 'ignore', 'inherit'] });
  const headers = join(dirname(process.execPath), '../include/node');
  const settings = ['CMAKE_BUILD_TYPE=Release', `CMAKE_JS_INC=${headers}`, `QPAIR_LTO=${!variant.withoutLto}`];
  cmake('-S', folder, '-B', build, ...settings.map((setting) => `-D${setting}`));
  cmake('--build', build, '--target', 'qpair-test', '--parallel', String(availableParallelism()));
  const prebuilds = join(folder, 'prebuilds', `${process.platform}-${process.arch}`);
  mkdirSync(prebuilds, { recursive: true });
  copyFileSync(join(build, 'qpair-test.node'), join(prebuilds, 'qpair.node'));
  return folder;
}
