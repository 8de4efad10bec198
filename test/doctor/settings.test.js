// The drive's answers are laid out as in Linux's include/linux/nvme.h.

import { QpairError } from 'qpair';
import { expect, test } from 'vitest';
import { sentenceOf } from '#lib/base/finding.js';
import { settingNotes } from '#lib/doctor/settings.js';
import { immediately } from '#lib/nvme/steps.js';
import { tree } from './tree.js';

const [IDENTIFY, GET_FEATURES] = [0x06, 0x0a];
const TOLERANCE = 'sys/class/nvme/nvme3/power/pm_qos_latency_tolerance_us';
const EXIT_LATENCIES_US = [0, 0, 0, 1200, 9500, 45_000];
/** What Linux programs: each state's `[next state, idle time in ms]`. It leaves the deepest state unused. */
const TRANSITIONS = [
  [3, 100],
  [3, 100],
  [3, 100],
  [4, 2000],
  [5, 0],
];

function drive({
  supported = 1,
  enabled = 1,
  transitions = TRANSITIONS,
  exits = EXIT_LATENCIES_US,
  hmpre = 0,
  isRoot = true,
}) {
  const opcodes = new Set();
  function run({ opcode, dword10 }, data) {
    opcodes.add(opcode);
    if (opcode === IDENTIFY) {
      data[263] = exits.length - 1;
      data[265] = supported;
      data.writeUInt32LE(hmpre, 272);
      for (const [state, us] of exits.entries()) {
        data.writeUInt32LE(77_777, 2048 + state * 32 + 4);
        data.writeUInt32LE(us, 2048 + state * 32 + 8);
      }
      return immediately({ status: 0, result: 0 });
    }
    if (!isRoot) throw new QpairError('EACCES', 'permission denied');
    if (dword10 !== 0x0c) return immediately({ status: 2, result: 0 });
    for (const [state, [next, ms]] of transitions.entries()) data.writeUInt32LE((next << 3) | (ms << 8), state * 8);
    return immediately({ status: 0, result: enabled });
  }
  return { name: 'nvme3', run, opcodes };
}

async function notes(options, files = { [TOLERANCE]: 100_000 }, name = 'nvme3') {
  const admin = drive(options);
  const findings = await settingNotes(admin, [{ name, transport: 'pcie' }], tree(files));
  expect([...admin.opcodes].filter((opcode) => opcode !== GET_FEATURES)).toEqual([IDENTIFY]);
  return findings.map(sentenceOf);
}

test('APST is noted with the worst exit latency of the states that it uses, and with the switch', async () => {
  expect(await notes({})).toEqual([
    expect.stringMatching(new RegExp(`idle for 100 ms .* up to 9.5 ms to wake; .*"echo 0 > \\S+/${TOLERANCE}"`)),
  ]);
  expect(await notes({ exits: [0, 0, 0, 0, 0] })).toEqual([expect.stringMatching(/does not say how long/)]);
});

test.for([
  ['the drive lacks it', { supported: 0 }],
  ['it is off', { enabled: 0 }],
  ['its table is empty', { transitions: [] }],
])('APST is not noted if %s', async ([, options]) => {
  expect(await notes(options)).toEqual([]);
});

test("without root, APST is noted from the kernel's limit", async () => {
  expect(await notes({ isRoot: false })).toEqual([expect.stringMatching(/kernel lets the drive sleep.*echo 0 >/)]);
  for (const files of [{ [TOLERANCE]: 0 }, {}]) expect(await notes({ isRoot: false }, files)).toEqual([]);
});

test('under VFIO, the cure for APST is not a setting of the kernel', async () => {
  expect(await notes({}, {}, null)).toEqual([expect.stringMatching(/9.5 ms to wake; .*"nvme set-feature"$/)]);
});

test('a drive that wants a host memory buffer is noted before it is bound', async () => {
  const wanting = { supported: 0, hmpre: 16_384 };
  expect(await notes(wanting)).toEqual([expect.stringMatching(/host memory buffer of 64 MiB.*\/dev\/ng/)]);
  expect(await notes(wanting, {}, null)).toEqual([]);
});
