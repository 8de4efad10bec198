// vitest ends its workers by a signal, which leaves V8 no time to write their coverage.
import { takeCoverage } from 'node:v8';
import { afterAll } from 'vitest';

afterAll(() => takeCoverage());
