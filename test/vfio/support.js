import { setTimeout } from 'node:timers/promises';
import { open } from 'qpair';
import { expect, onTestFinished } from 'vitest';
import { ModelController } from './model/controller.js';

/** A model that steps from this thread's event loop. The test fails if the driver breaks one of its rules. */
export function plug(options) {
  const model = new ModelController(options).start();
  onTestFinished(() => {
    model.stop();
    expect(model.violations).toEqual([]);
    expect(model.bus.mappingCount(), 'DMA mappings that are left').toBe(0);
  });
  return model;
}

/** A disk that is closed when the test ends, before its model is checked. */
export async function openOn(model, { namespace = 1, timeout = '30s', ...options } = {}) {
  const target = `vfio://${model.address}/${namespace}?timeout=${timeout}`;
  const disk = await open(target, { write: true, ...options });
  onTestFinished(() => disk.close());
  return disk;
}

/** Fills with bytes that differ at every offset within a page, and from one page and one seed to the next. */
export function stamp(bytes, seed) {
  let state = seed + 1;
  for (let index = 0; index < bytes.length; index++) {
    state = (Math.imul(state, 1103515245) + 12345) | 0;
    bytes[index] = state >>> 24;
  }
  return bytes;
}

export async function until(condition) {
  while (!condition()) await setTimeout(1);
}

export function count(events, name) {
  return events.filter((event) => event === name).length;
}
