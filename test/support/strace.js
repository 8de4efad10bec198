// The system calls of a child and its threads, as strace sees them.
//
//   const trace = tracer(context, ['pread64']);
//   await runScript(`${MEASURED} await measured(() => disk.readSync(buffer, 0));`, { prefix: trace.prefix });
//   trace.calls();  // [{ threadId, threadName, name: 'pread64', args: ['20</data>', '""...', '4096', '0'] }]
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { newPath } from './files.js';

const [BEGIN, END] = ['/measured-begin', '/measured-end'];
const FLAGS = ['--follow-forks', '--seccomp-bpf', '--decode-pids=comm', '--decode-fds=path', '-s0', '-Xraw'];

export const READ_CALLS = ['pread64', 'preadv', 'preadv2'];
export const WRITE_CALLS = ['pwrite64', 'pwritev', 'pwritev2'];

/** Source that defines `measured(body)`. If a script calls it, only the calls made during `body` are listed. */
export const MEASURED = `
  async function measured(body) {
    const { existsSync } = await import('node:fs');
    existsSync('${BEGIN}');
    await body();
    existsSync('${END}');
  }`;

function parse(log) {
  const calls = [];
  const latestOf = new Map();
  for (const line of log.split('\n')) {
    // A call that another thread's call interrupts is printed in two parts.
    const match = /^(\d+)<(.*?)> +(?:(\w+)\(|<\.\.\. \w+ resumed>)(.*?)(?: <unfinished \.\.\.>|\) += .*)$/.exec(line);
    if (match === null) continue;
    const [, id, threadName, name, text] = match;
    if (name !== undefined) {
      calls.push({ threadId: Number(id), threadName, name, text: '' });
      latestOf.set(id, calls.at(-1));
    }
    latestOf.get(id).text += text;
  }
  return calls.map(({ text, ...call }) => ({ ...call, args: text.split(/, */) }));
}

/** `prefix` runs a command under strace, and `calls()` then lists its calls of these names. The test may skip. */
export function tracer({ skip }, names) {
  if (spawnSync('strace', [...FLAGS, '-o', '/dev/null', 'true']).status !== 0) {
    skip('needs strace 5.15, and permission to trace');
  }
  const log = newPath();
  const traced = `trace=?access,faccessat,${names.join()}`;
  return {
    // Some versions of libuv would enter a ring of their own.
    prefix: ['strace', ...FLAGS, '-E', 'UV_USE_IO_URING=0', '-o', log, '-e', traced],
    calls() {
      const calls = parse(readFileSync(log, 'utf8'));
      const [begin, end] = [BEGIN, END].map((mark) => calls.findIndex(({ args }) => args.includes(`"${mark}"`)));
      return (begin < 0 ? calls : calls.slice(begin, end)).filter(({ name }) => names.includes(name));
    },
  };
}

/** The calls whose descriptor is that of `path`. */
export function callsOn(path, calls) {
  return calls.filter(({ args }) => args[0].endsWith(`<${path}>`));
}

/** How many requests each io_uring_enter or io_submit handed over, for those that had any. */
export function submissions(calls) {
  const submitting = calls.filter(({ name }) => name === 'io_uring_enter' || name === 'io_submit');
  return submitting.map(({ args }) => Number(args[1])).filter((count) => count > 0);
}
