// Runs the guest tests, or any command, on real kernel drivers in QEMU.
import fs from 'node:fs';
import { constants } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { parseArgs } from 'node:util';
import { build, PRODUCT } from '../../scripts/steps.js';
import { MACHINES } from './runner/hardware.js';
import { installPackages, SetupError } from './runner/host.js';
import { KERNELS } from './runner/kernel.js';
import { runInGuest } from './runner/machine.js';
import { buildPrograms } from './runner/programs.js';

const HERE = import.meta.dirname;
/** How a guest's suite exits if it ran no test. */
const NO_TESTS = 3;

const USAGE = `Usage: node test/guest/run.js [OPTIONS] [TEST...]
       node test/guest/run.js [OPTIONS] --exec COMMAND [ARGUMENT...]

A TEST is a file or folder in test/guest, such as "faults". With none, the newest kernel runs them all,
and an older one those whose outcome depends on the kernel. Each file in "machines" boots a guest of its own.

  --kernel=NAME      ${Object.keys(KERNELS).join(', ')}; repeat it to run several at once (default: newest)
  --machine=NAME     for --exec and --shell: ${Object.keys(MACHINES).join(', ')} (default: standard)
  --name=TEXT        only the tests whose name holds TEXT
  --timeout=SECONDS  for each guest (default: 1000)
  --exec             run the rest of the line in the guest, and exit with its status
  --shell            open a shell in the guest`;

const OPTIONS = {
  kernel: { type: 'string', multiple: true, default: ['newest'] },
  machine: { type: 'string', default: 'standard' },
  name: { type: 'string', default: '' },
  timeout: { type: 'string', default: '1000' },
  shell: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
};

function findTests(word) {
  const candidates = [join(HERE, `${word}.test.js`), join(HERE, word), resolve(word)];
  const path = candidates.find((candidate) => fs.existsSync(candidate));
  if (path === undefined) throw new SetupError(`there is no test "${word}" in ${HERE}; for a command, use --exec`);
  if (!fs.statSync(path).isDirectory()) return [path];
  const names = fs.readdirSync(path, { recursive: true }).filter((name) => name.endsWith('.test.js'));
  return names.sort().map((name) => join(path, name));
}

function parseCall(words) {
  const exec = words.includes('--exec') ? words.indexOf('--exec') : words.length;
  const { values, positionals } = parseArgs({ args: words.slice(0, exec), options: OPTIONS, allowPositionals: true });
  const unknown = values.kernel.find((kernel) => !Object.hasOwn(KERNELS, kernel));
  if (unknown !== undefined) throw new SetupError(`--kernel is "${unknown}"; use ${Object.keys(KERNELS).join(', ')}`);
  if (!Object.hasOwn(MACHINES, values.machine)) {
    throw new SetupError(`--machine is "${values.machine}"; use ${Object.keys(MACHINES).join(', ')}`);
  }
  if (!/^[1-9]\d{0,5}$/.test(values.timeout)) throw new SetupError(`--timeout is "${values.timeout}"; give seconds`);
  if (exec === words.length - 1) throw new SetupError('--exec has no command; write it like: --exec nvme list');
  return { ...values, tests: positionals, command: words.slice(exec + 1) };
}

function machineFor(file) {
  if (dirname(file) !== join(HERE, 'machines')) return 'standard';
  const machine = basename(file, '.test.js');
  if (!Object.hasOwn(MACHINES, machine)) throw new SetupError(`${file} is named for no machine of runner/hardware.js`);
  return machine;
}

/** The guests that a kernel boots, each with its `machine` and `command`. */
function guestsFor(call, kernel) {
  if (call.command.length > 0) return [{ machine: call.machine, command: call.command }];
  const all = (call.tests.length > 0 ? call.tests : [HERE]).flatMap(findTests);
  const everyKernelOnly = call.tests.length === 0 && kernel !== 'newest';
  return (everyKernelOnly ? ['standard'] : Object.keys(MACHINES)).flatMap((machine) => {
    const files = all.filter((file) => machineFor(file) === machine);
    const selection = { files, name: call.name, everyKernelOnly, emptyStatus: NO_TESTS };
    const command = [process.execPath, join(HERE, 'runner/suite.js'), JSON.stringify(selection)];
    return files.length === 0 ? [] : [{ machine, command, tracesCalls: machine === 'standard' }];
  });
}

/** Resolves to the worst status. With `--name`, it is enough that one of the guests has such a test. */
async function runInTurn(jobs) {
  const statuses = [];
  for (const job of jobs) statuses.push(await runInGuest(job));
  const telling = statuses.filter((status) => status !== NO_TESTS);
  return telling.length === 0 ? NO_TESTS : Math.max(...telling);
}

/** A stream that copies whole lines to `to`, each after the kernel's name. */
function labelled(kernel, to) {
  const input = new PassThrough();
  createInterface({ input }).on('line', (line) => to.write(`${kernel.padEnd(6)} | ${line}\n`));
  return input;
}

async function main() {
  const call = parseCall(process.argv.slice(2));
  if (call.help) {
    console.log(USAGE);
    return 0;
  }
  const lanes = call.kernel.map((kernel) => {
    const [stdout, stderr] = [process.stdout, process.stderr].map((to) =>
      call.kernel.length > 1 ? labelled(kernel, to) : to,
    );
    const timeoutSeconds = Number(call.timeout);
    return guestsFor(call, kernel).map((guest) => ({ ...guest, kernel, timeoutSeconds, stdout, stderr }));
  });
  await build(PRODUCT);
  installPackages();
  if (call.shell) {
    const { kernel, machine } = call;
    return runInGuest({ kernel: kernel[0], machine, command: ['bash'], timeoutSeconds: 0, interactive: true });
  }
  if (call.command.length === 0) await buildPrograms();
  return Math.max(...(await Promise.all(lanes.map(runInTurn))));
}

// The guests and their drives go in handlers of 'exit', which a signal would skip.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

try {
  process.exitCode = await main();
} catch (error) {
  if (!(error instanceof SetupError) && !error.code?.startsWith('ERR_PARSE_ARGS')) throw error;
  console.error(`guest: ${error.message}`);
  process.exit(2);
}
