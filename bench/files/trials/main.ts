// main.js NAME JSON: runs one trial, and prints its figures as JSON.
import { flushes } from './flushes.js';
import { groupCommit } from './group-commit.js';
import { largeRead } from './large-read.js';
import { manyFiles } from './many-files.js';
import { openClose } from './open-close.js';
import { swap } from './swap.js';

const TRIALS = { flushes, groupCommit, largeRead, manyFiles, openClose, swap };
export type FileTrials = typeof TRIALS;

const [name, settings] = process.argv.slice(2);
console.log(JSON.stringify(await TRIALS[name as keyof FileTrials](JSON.parse(settings))));
