// One of io_uring's workers can be the last to hold a completed request, and with it the request's file.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { mountNew, withDisk } from './support/disks.js';
import { drive, kernelWorkers, run, until } from './support/system.js';
import { test } from './support/test.js';

const PREEMPT = '/sys/kernel/debug/sched/preempt';
const PROGRAM = Buffer.from('#!/bin/sh\n');

function preemptFully(after) {
  run('mount', '-t', 'debugfs', 'debugfs', '/sys/kernel/debug');
  after(() => run('umount', '/sys/kernel/debug'));
  const [, before] = fs.readFileSync(PREEMPT, 'utf8').match(/\((\w+)\)/);
  fs.writeFileSync(PREEMPT, 'full');
  after(() => fs.writeFileSync(PREEMPT, before));
}

/** A worker that wakes this thread then loses its CPU to it, so the request is reaped before the worker lets go. */
function outrankWorkers(after) {
  const [, before] = run('taskset', '-p', process.pid).match(/: (\w+)/);
  run('taskset', '-p', 1, process.pid);
  run('chrt', '--fifo', '--reset-on-fork', '-p', 1, process.pid);
  after(() => {
    run('chrt', '--other', '-p', 0, process.pid);
    // A thread that started meanwhile has inherited the one CPU.
    for (const id of fs.readdirSync('/proc/self/task')) spawnSync('taskset', ['-p', before, id]);
  });
  assert.notDeepEqual(kernelWorkers(), []);
  for (const id of kernelWorkers()) spawnSync('taskset', ['-p', '1', id]);
}

const isBusy = (path) => spawnSync(path).error?.code === 'ETXTBSY';

test('a closed file can be executed, though a kernel worker held it last', async ({ after }) => {
  mountNew((await drive('small')).block, after);
  preemptFully(after);
  fs.writeFileSync('/mnt/program', PROGRAM, { mode: 0o755 });
  await withDisk('/mnt/program', { write: true, direct: false, engine: 'io_uring' }, async (disk) => {
    await disk.write(PROGRAM, 0, { durable: true });
    outrankWorkers(after);
    await disk.write(PROGRAM, 0);
    await disk.flush();
    assert.ok(isBusy('/mnt/program'));
  });
  await until('the kernel to let go of the file', () => !isBusy('/mnt/program'));
});
