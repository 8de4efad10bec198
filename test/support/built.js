// After a failed build, no test may pass on what an earlier one left.
import { inject } from 'vitest';

if (!inject('isBuilt')) throw new Error('the build failed; its errors are above');
