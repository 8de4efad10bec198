import assert from 'node:assert/strict';
import { withDisk } from './disks.js';

/** A diagnosis's engines or policies, by name. */
export const byName = (probes) => Object.fromEntries(probes.map((probe) => [probe.name, probe]));

/** A diagnosis's notes, one on each line. */
export const causes = ({ notes }) => notes.map(({ cause, cure }) => `${cause}; ${cure}`).join('\n');

/** The text names both nodes of a drive as the way to reach it, and each of them does read. */
export async function assertOffersNodes(text, { generic, block }) {
  assert.ok(text.includes(`use ${generic} for passthrough, or ${block}.`), text);
  for (const node of [generic, block]) {
    await withDisk(node, {}, async (disk) => assert.equal(await disk.read(disk.allocate(512), 0), 512));
  }
}
