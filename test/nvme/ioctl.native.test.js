import fs from 'node:fs';
import { afterAll, expect, test } from 'vitest';
import { KernelAdmin } from '#lib/backends/passthrough/admin.js';
import { addon } from '#lib/base/addon.js';
import { encodeCommand } from '#lib/nvme/command.js';
import { finish } from '#lib/nvme/steps.js';

// An ordinary file: a command that passes the add-on's checks gets as far as the kernel, which has no such ioctl.
const fd = fs.openSync(import.meta.filename, 'r');
const admin = new KernelAdmin('a file', fd);
afterAll(() => fs.closeSync(fd));

test.each([
  ['Identify', { opcode: 0x06, dword10: 1 }, 'ENOTTY'],
  ['a log of 4 KiB', { opcode: 0x02, dword10: 0x03ff_0002 }, 'ENOTTY'],
  ['a log that would overrun the buffer', { opcode: 0x02, dword10: 0x0400_0002 }, 'EINVAL'],
  ['a log whose length has high bits', { opcode: 0x02, dword10: 2, dword11: 1 }, 'EINVAL'],
  ['the table of power states', { opcode: 0x0a, dword10: 0x0c }, 'ENOTTY'],
  ['another feature that returns data', { opcode: 0x0a, dword10: 0x0e }, 'EINVAL'],
  ['Format NVM', { opcode: 0x80 }, 'EINVAL'],
])('%s ends in the right error', async (_, command, code) => {
  await expect(finish(admin.run(command))).rejects.toMatchObject({ name: 'QpairError', code });
});

test('a finished command holds no descriptor, though its data is still reachable', async () => {
  const isCopy = (name) =>
    fs.statSync(`/proc/self/fd/${name}`, { throwIfNoEntry: false })?.ino === fs.fstatSync(fd).ino;
  const copies = () => fs.readdirSync('/proc/self/fd').filter(isCopy).length;
  const before = copies();
  const running = addon().nvmeAdmin(fd, encodeCommand({ opcode: 0x06 }, 0));
  await expect(running.answer).rejects.toThrow();
  expect([copies(), running.data.byteLength]).toEqual([before, 4096]);
});

test('an entry of the wrong size or type throws', () => {
  for (const entry of [new Uint8Array(63), 'entry', undefined])
    expect(() => addon().nvmeAdminSync(fd, entry)).toThrow();
});
