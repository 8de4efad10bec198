import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = `${ROOT}dist/cli/main.js`;

/** Runs a command to its end. `options` are spawn's, and `onSpawn`, which is given the child. */
export function runCommand(command, args, { onSpawn, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const child = spawn(command, args, { timeout: 55_000, killSignal: 'SIGKILL', ...options });
    const output = { stdout: '', stderr: '' };
    for (const stream of ['stdout', 'stderr']) {
      child[stream].setEncoding('utf8').on('data', (text) => {
        output[stream] += text;
      });
    }
    child.on('error', reject).on('close', (status, signal) => resolve({ status, signal, ...output }));
    onSpawn?.(child);
  });
}

export function runCli(args, options) {
  return runCommand(process.execPath, [CLI, ...args], options);
}

/** The JSON that a command prints. It must succeed, and write nothing to standard error. */
export async function quietJsonOf(...words) {
  const { status, stdout, stderr } = await runCli([...words, '--output-format=json']);
  assert.deepEqual({ status, stderr }, { status: 0, stderr: '' });
  return JSON.parse(stdout);
}

/** Runs an ES module that can import 'qpair' and call gc(). `prefix` is a command to run Node under, and `flags` are Node's. */
export function runScript(source, { node = process.execPath, prefix = [], flags = [], ...options } = {}) {
  const [command, ...args] = [...prefix, node, ...flags, '--expose-gc', '--input-type=module', '--eval', source];
  return runCommand(command, args, { cwd: ROOT, ...options });
}

/** Runs a script that must succeed and write nothing to standard error, and returns the JSON that it prints. */
export async function jsonOfScript(source, options) {
  const { status, stdout, stderr } = await runScript(source, options);
  assert.deepEqual({ status, stderr }, { status: 0, stderr: '' });
  return JSON.parse(stdout);
}

/** Source that defines `threadsNamed(prefix)`, which counts the threads of its process by the kernel's names. */
export const THREADS_NAMED = `
  async function threadsNamed(prefix) {
    const { readdirSync, readFileSync } = await import('node:fs');
    const nameOf = (id) => readFileSync('/proc/self/task/' + id + '/comm', 'utf8');
    return readdirSync('/proc/self/task').filter((id) => nameOf(id).startsWith(prefix)).length;
  }`;
