import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, runCommand } from '../support/child.js';
import { installPackage } from '../support/packages.js';
import { scratchDirectory } from '../support/scratch.js';

const PROGRAM = `
  import { open, serve } from 'qpair';
  import fs, { type FileHandle, mkdir, readFile } from 'qpair/fs';
  const handle: fs.FileHandle = await fs.open('file', fs.constants.O_RDONLY);
  export const swapped: [FileHandle, string, string | undefined] = [handle, await readFile(handle, 'utf8'), await mkdir('a', { recursive: true })];
  // @ts-expect-error: without an encoding it gives a buffer.
  export const wrong: string = await fs.readFile('file');
  const disk = await open('null:');
  const buffer = disk.allocate(4096);
  export const uses = [new Response(buffer), new Response(buffer.subarray(1)), new Blob([buffer])];
  await crypto.subtle.digest('SHA-256', buffer);
  export const plain: Buffer = buffer;
  disk.release(plain);
  await disk.read(new Uint8Array(new SharedArrayBuffer(512)), 0);
  await serve(disk);
  // @ts-expect-error: a type that failed to resolve would allow this.
  export const text: string = buffer;`;

// Typed arrays take a type parameter since 5.7, and Response has refused one over shared memory since 5.9.
test.for(['5.6.3', '5.9.3', "the project's"])(
  'a buffer from allocate() suits the web APIs, and qpair/fs has the types of Node, in TypeScript %s',
  { timeout: 240_000 },
  async (version, context) => {
    const isPinned = /^\d/.test(version);
    const folder = isPinned ? await installPackage('typescript', version) : join(ROOT, 'node_modules/typescript');
    if (folder === undefined) context.skip(`TypeScript ${version} is not on npm here`);
    const cwd = scratchDirectory();
    writeFileSync(join(cwd, 'user.ts'), PROGRAM);
    // The package's own declarations are checked too, as they are for a user without skipLibCheck.
    const compilerOptions = {
      strict: true,
      noEmit: true,
      skipDefaultLibCheck: true,
      module: 'nodenext',
      target: 'es2022',
      lib: ['es2022', 'dom'],
      types: ['node'],
      paths: { qpair: [join(ROOT, 'dist/index.d.ts')], 'qpair/fs': [join(ROOT, 'dist/fs/index.d.ts')] },
    };
    writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: ['user.ts'] }));
    const { status, stdout } = await runCommand(process.execPath, [join(folder, 'bin/tsc'), '-p', cwd]);
    expect({ status, stdout }).toEqual({ status: 0, stdout: '' });
  },
);
