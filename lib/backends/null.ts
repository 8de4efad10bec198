import { addon } from '../base/addon.js';
import { invalid, unsupported } from '../base/errors.js';
import { checkSettings, splitSettings } from '../base/input/settings.js';
import { insistsOnPolling, pollingWithoutDevice } from '../base/request.js';
import { parseSize } from '../base/units.js';
import { Warnings } from '../base/warnings.js';
import type { Backend, BackendOptions, Device } from './backend.js';
import { NativeQueue, type QueueHandle } from './native-queue.js';

const BLOCK_SIZE = 512;
const DEFAULT_SIZE_BYTES = 2 ** 50;

class NullBackend extends NativeQueue implements Backend {
  readonly device: Device;

  constructor(sizeBytes: number, { depth, direct, polling }: BackendOptions) {
    super(addon<{ openNull(depth: number): QueueHandle }>().openNull(depth), depth);
    this.device = {
      engine: 'null',
      polling: pollingWithoutDevice(polling),
      sizeBytes,
      blockSize: BLOCK_SIZE,
      direct,
      memoryAlignment: 1,
      maxTransferBytes: 2 ** 30,
      maxZeroesBytes: 2 ** 30,
      warnings: new Warnings(),
    };
  }
}

function sizeOf(target: string): number {
  const size = checkSettings('null:', splitSettings(target.slice('null:'.length)), ['size']).at(-1)?.[1];
  if (size === undefined) return DEFAULT_SIZE_BYTES;
  const sizeBytes = parseSize(size, 'the size of null:');
  if (sizeBytes === 0 || sizeBytes % BLOCK_SIZE !== 0) {
    throw invalid(`the size of null: is ${sizeBytes} bytes`, `give a positive multiple of ${BLOCK_SIZE}`);
  }
  return sizeBytes;
}

/** `null:` or `null:size=16t`. */
export async function openBackend(target: string, options: BackendOptions): Promise<Backend> {
  if (insistsOnPolling(options.polling)) {
    throw unsupported(`null: has no device for ${options.polling} polling`, 'use the plain poll policy, or null_blk');
  }
  return new NullBackend(sizeOf(target), options);
}
