// Runs the soak on the current source. The soak is imported only afterwards, or Node would load the old build.
import { build, PRODUCT } from '../../scripts/steps.js';

await build(PRODUCT);
await import('./soak.js');
