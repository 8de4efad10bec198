import { open as openHandle } from 'node:fs/promises';
import { open } from 'qpair';
import { costOfStep, type StepCost } from './cost.js';

export interface OpenCloseTrial {
  readonly library: 'qpair' | 'node:fs';
  readonly path: string;
  readonly write: boolean;
  readonly seconds: number;
}

/** A step opens an existing file and closes it. No other file is open meanwhile. */
export function openClose({ library, path, write, seconds }: OpenCloseTrial): Promise<StepCost> {
  const openFile = library === 'qpair' ? () => open(path, { write }) : () => openHandle(path, write ? 'r+' : 'r');
  return costOfStep(seconds, async () => (await openFile()).close());
}
