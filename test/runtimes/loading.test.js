// What a program loads. The time that this takes is in the footprint suite of bench/.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open, serve } from 'qpair';
import { expect, test } from 'vitest';
import { runScript } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

const HOOKS = `
  import { writeSync } from 'node:fs';
  export const load = (url, context, next) => (writeSync(1, url + '\\n'), next(url, context));`;
const UNUSED = /^(admin|doctor|fabrics|cli|report|studies|workload|backends\/(tcp|vfio|sim))\/|^node:(net|dns|crypto)/;

/** The modules that Node's loader is asked for. Those of the package are named by their path in dist/. */
async function modulesOf(program) {
  const { status, stdout, stderr } = await runScript(`
    import { register } from 'node:module';
    register('data:text/javascript,' + encodeURIComponent(${JSON.stringify(HOOKS)}));
    const qpair = await import('qpair');
    ${program}`);
  expect(status, stderr).toBe(0);
  return stdout
    .trimEnd()
    .split('\n')
    .map((url) => url.replace(/^file:.*\/dist\//, ''));
}

const filesAmong = (modules) => modules.filter((name) => !name.startsWith('node:'));

test('an import loads the exported classes, and no backend, NVMe/TCP, doctor or other package', async () => {
  const modules = await modulesOf('');
  expect(modules).toContain('disk/disk.js');
  const later = /^(policies\/(?!interrupt)|nvme\/|backends\/(index|file\/index|guard)|disk\/core|file:)/;
  expect(modules.filter((name) => UNUSED.test(name) || later.test(name))).toEqual([]);
  expect(filesAmong(modules).length).toBeLessThanOrEqual(36);
});

test('reading a file loads only the default policy, and no NVMe/TCP or doctor', async () => {
  const path = join(scratchDirectory(), 'data.bin');
  writeFileSync(path, Buffer.alloc(4096));
  const modules = await modulesOf(`
    const disk = await qpair.open(${JSON.stringify(path)});
    await disk.read(disk.allocate(4096), 0);
    await disk.close();`);
  expect(modules.filter((name) => UNUSED.test(name))).toEqual([]);
  expect(modules.filter((name) => name.startsWith('policies/'))).toEqual(['policies/interrupt.js']);
  expect(filesAmong(modules).length).toBeLessThanOrEqual(84);
});

test('a function that loads on demand takes its options as they were at the call', async () => {
  const policy = { name: 'pas' };
  const opening = open('sim:', { policy });
  policy.name = 'lhp';
  const disk = await opening;
  const options = { port: 0, nqn: 'nqn.2024-01.org.example:first', onWarning: () => {} };
  const serving = serve(disk, options);
  options.nqn = 'nqn.2024-01.org.example:second';
  const server = await serving;
  await server.close();
  await disk.close();
  expect([disk.info.policy, server.info.nqn]).toEqual(['pas', 'nqn.2024-01.org.example:first']);
});

test('a call that is short of descriptors to load its code succeeds once there are enough', async () => {
  const source = `
    import { closeSync, openSync } from 'node:fs';
    import { diagnose } from 'qpair';
    const held = [];
    try {
      for (;;) held.push(openSync(process.execPath));
    } catch {}
    // One more is free at each try, so the first import is made with the fewest that are thought to be enough.
    let error;
    do {
      closeSync(held.pop());
      error = await diagnose('').catch((error) => error);
    } while (error.code === 'EMFILE' && held.length > 0);
    console.log(error.code);`;
  expect((await runScript(source, { prefix: ['prlimit', '--nofile=256'] })).stdout).toBe('ERR_QPAIR_INVALID\n');
});

test('the modules that the first open() loads do not keep its AsyncLocalStorage store', async () => {
  const source = `
    import { AsyncLocalStorage } from 'node:async_hooks';
    import { setTimeout } from 'node:timers/promises';
    import { open } from 'qpair';
    const storage = new AsyncLocalStorage();
    const store = await storage.run({}, async () => {
      const disk = await open('sim:');
      await disk.read(disk.allocate(4096), 0);
      await disk.close();
      return new WeakRef(storage.getStore());
    });
    for (let tries = 0; tries < 20 && store.deref() !== undefined; tries++) await setTimeout(10).then(() => gc());
    console.log(store.deref());`;
  expect((await runScript(source)).stdout).toBe('undefined\n');
});
