// Installs and builds whatever is missing or out of date: the product, and then any other steps that are named.
import { build, PRODUCT } from './steps.js';

await build([...PRODUCT, ...process.argv.slice(2)]);
