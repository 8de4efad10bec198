// Boots the test guest, and runs ../vfio/in-guest.ts there.
import { fileURLToPath } from 'node:url';
import { runInGuest } from '../guest.js';

export async function run(): Promise<void> {
  runInGuest([fileURLToPath(new URL('../vfio/in-guest.js', import.meta.url))]);
}
