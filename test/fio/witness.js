// Runs the same jobs under the installed fio and under qpair, and lists the requests that strace sees each make.
import { spawnSync } from 'node:child_process';
import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { CLI, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { tracer } from '../support/strace.js';

export const BLOCK = 4096;
const CALLS = ['pread64', 'pwrite64', 'preadv2', 'pwritev2', 'fsync', 'fdatasync', 'fadvise64'];
const DONTNEED = 4;
const NEEDS_OWN_QUEUE = /direct|fdatasync|nice/;
const COMMANDS = {
  fio: ['fio'],
  'qpair fio': [process.execPath, CLI, 'fio'],
  'qpair bench': [process.execPath, CLI, 'bench'],
};

function requestOf({ name, args }) {
  if (name === 'fadvise64') return Number(args[3]) === DONTNEED ? { op: 'drop' } : undefined;
  if (name === 'fsync' || name === 'fdatasync') return { op: name };
  const op = name.startsWith('pread') ? 'read' : 'write';
  return name.endsWith('64') ? { op, length: Number(args[2]), position: Number(args[3]) } : { op: name };
}

/**
 * Each job is a list of words, which are the lines of its section. In them, `@` stands for the job's own name, and each
 * job finds a file `@.old` of `oldBytes`. Returns, for each job, its `requests` after the files were laid out, the `files`
 * that it left, and its `report`.
 */
export async function witness(context, command, jobs, oldBytes = 16 * BLOCK) {
  if (spawnSync('fio', ['--version']).status !== 0) context.skip('fio is not installed');
  const trace = tracer(context, CALLS);
  const cwd = scratchDirectory();
  const names = jobs.map((_, index) => `j${index}`);
  // A thread takes longer to start than these jobs take to run, so those that can do so share one.
  const sharing = (words) => (command === 'fio' || NEEDS_OWN_QUEUE.test(words) ? '' : 'shared-queue');
  const sections = jobs.map((words, at) => `[${names[at]}] ${words.replaceAll('@', names[at])} ${sharing(words)}`);
  writeFileSync(join(cwd, 'all.fio'), ['[global] ioengine=psync', ...sections].join(' ').split(/\s+/).join('\n'));
  for (const name of names) writeFileSync(join(cwd, `${name}.old`), Buffer.alloc(oldBytes, 7));
  const [program, ...args] = [...trace.prefix, ...COMMANDS[command], 'all.fio', '--output-format=json'];
  const { status, stdout, stderr } = await runCommand(program, args, { cwd });
  expect(status, `${command}: ${stderr}`).toBe(0);
  const reports = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs;
  const all = trace
    .calls()
    .map((call) => ({ ...call, file: /<(.*)>/.exec(call.args[0])?.[1].replace(`${cwd}/`, '') ?? '' }));
  // Both programs lay out their files on the thread that starts the jobs, and qpair has its thread pool help with that.
  const isLayout = ({ threadId, threadName }) => threadId === all[0].threadId || threadName.startsWith('libuv');
  const left = readdirSync(cwd, { recursive: true }).filter((file) => statSync(join(cwd, file)).isFile());
  return names.map((name) => {
    const isOwn = (file) => new RegExp(`(^|-)${name}\\b`).test(file);
    const isData = (file) => isOwn(file) && !/\.(state|log)$/.test(file);
    const calls = all.filter((call) => isData(call.file) && !isLayout(call));
    const files = left.filter(isOwn).sort();
    return {
      requests: calls.flatMap((call) =>
        requestOf(call) ? { ...requestOf(call), file: call.file.replace(name, '@') } : [],
      ),
      files: files.map(
        (file) => `${file.replace(name, '@')}${isData(file) ? ` of ${statSync(join(cwd, file)).size}` : ''}`,
      ),
      report: reports.find(({ jobname }) => jobname === name),
    };
  });
}
