// Each bundler changes `import.meta.url` and `createRequire` in its own way.
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { TOOLS, UserProject } from './project.js';

const PROGRAM = `
  import { open } from 'qpair';
  import { info } from 'qpair/fs';
  const onFs = info.engine === 'node:fs' ? 'fell back:' : 'on qpair:';
  open('null:').then(() => console.log(onFs, 'opened'), (error) => console.log(onFs, error.code, error.cure));`;

const tool = (name) => join(TOOLS, 'node_modules', name);

/** Each gives the command that bundles main.mjs or main.js into the file `bundle/index.mjs` or `bundle/index.js`. */
const BUNDLERS = {
  esbuild: (extension, isExternal) => [
    ...[
      tool('.bin/esbuild'),
      `main.${extension}`,
      '--bundle',
      '--platform=node',
      `--outfile=bundle/index.${extension}`,
    ],
    ...(extension === 'mjs' ? ['--format=esm'] : []),
    ...(isExternal ? ['--external:qpair'] : []),
  ],
  ncc: (extension, isExternal) => [
    ...[tool('.bin/ncc'), 'build', `main.${extension}`, '--no-cache', '--out', 'bundle'],
    ...(isExternal ? ['--external', 'qpair', '--external', 'qpair/fs'] : []),
  ],
  webpack(extension, isExternal) {
    const module = extension === 'mjs';
    const type = module ? 'module' : 'commonjs';
    const config = {
      mode: 'production',
      target: 'node20',
      entry: `./main.${extension}`,
      optimization: { minimize: false },
      experiments: { outputModule: module },
      output: { filename: `index.${extension}`, module },
      externals: isExternal ? { qpair: `${type} qpair`, 'qpair/fs': `${type} qpair/fs` } : {},
    };
    const source = `
      const config = ${JSON.stringify(config)};
      config.output.path = path.resolve('bundle');
      require(${JSON.stringify(tool('webpack'))})(config, (error, stats) => {
        if (error || stats.hasErrors()) throw error ?? new Error(stats.toString('errors-only'));
      });`;
    return ['node', '--eval', source];
  },
};

describe.each(Object.keys(BUNDLERS))('%s', (bundler) => {
  test.each([
    ['an ES module', 'mjs'],
    ['CommonJS', 'js'],
  ])('a bundle in %s is told to mark qpair as external, which cures it', async (_, extension) => {
    const project = await UserProject.withQpair();
    const runBundle = async () => (await project.succeed(['node', `bundle/index.${extension}`])).stdout;
    project.write(`main.${extension}`, PROGRAM);

    await project.succeed(BUNDLERS[bundler](extension, false));
    expect(await runBundle()).toMatch(/^fell back: ERR_QPAIR_ADDON mark "qpair" as external/);
    await project.succeed(BUNDLERS[bundler](extension, true));
    expect(await runBundle()).toBe('on qpair: opened\n');
  });
});
