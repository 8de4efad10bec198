import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/child.js';

const read = (...path) => readFileSync(join(ROOT, ...path), 'utf8');
const filesIn = (folder, pattern) =>
  readdirSync(join(ROOT, folder), { recursive: true }).filter((f) => pattern.test(f));

test('each folder of lib imports only those below it in the architecture page', () => {
  const layers = [...read('docs/architecture.md').matchAll(/^\| `([\w-]+)` \|/gm)].map(([, folder]) => folder);
  // The public entry lies just below the workload runner, which is built on it.
  layers.splice(layers.indexOf('workload') + 1, 0, 'index');
  const layerOf = (path) => path.split(/[/.]/)[0];
  expect(readdirSync(join(ROOT, 'lib')).map(layerOf).sort()).toEqual(layers.toSorted());
  const upward = filesIn('lib', /\.ts$/).flatMap((file) =>
    [...read('lib', file).matchAll(/(?:from |import\()'(\.[^']+)'/g)]
      .map(([, specifier]) => join(dirname(file), specifier))
      .filter((target) => layers.indexOf(layerOf(target)) < layers.indexOf(layerOf(file)))
      .map((target) => `${file} imports ${target}`),
  );
  expect(upward).toEqual([]);
});

test('only native/binding sees N-API', () => {
  const users = filesIn('native', /\.(cc|h)$/).filter((file) =>
    /#include [<"](napi|node_api|binding\/)/.test(read('native', file)),
  );
  expect([...new Set(users.map(dirname))]).toEqual(['binding']);
});

test('no two types have the same name', () => {
  const declared = ['lib', 'bench', 'examples'].flatMap((folder) =>
    filesIn(folder, /\.ts$/).flatMap((file) =>
      [...read(folder, file).matchAll(/^(?:export )?(?:abstract )?(?:interface|type|class) (\w+)/gm)].map(
        ([, name]) => name,
      ),
    ),
  );
  expect(declared).toContain('Disk');
  expect(declared.filter((name, at) => declared.indexOf(name) !== at)).toEqual([]);
});

test('no folder of the source has more than 15 files', () => {
  const folders = ['lib', 'native'].flatMap((top) =>
    filesIn(top, /\.(ts|cc|h)$/).map((file) => dirname(join(top, file))),
  );
  const crowded = [...new Set(folders)].filter((folder) => folders.filter((each) => each === folder).length > 15);
  expect(crowded).toEqual([]);
});
