// Builds the tarball to release, with a prebuild for each platform, into the folder that is given or the clone's root.
import { join, resolve } from 'node:path';
import { CROSS_FOLDER } from './cross.js';
import { pack } from './pack.js';
import { ROOT } from './run.js';
import { build } from './steps.js';

await build(['library', 'prebuilds']);
console.log(await pack(join(ROOT, CROSS_FOLDER, 'prebuilds'), resolve(process.argv[2] ?? ROOT)));
