// Chooses the engine and the queue for a file or a block device.
import {
  codeOf,
  DESCRIPTORS_CURE,
  errorOf,
  explain,
  invalid,
  messageOf,
  QpairError,
  UNSUPPORTED,
} from '../../base/errors.js';
import { type Finding, inContext } from '../../base/finding.js';
import { pollingWithoutDevice } from '../../base/request.js';
import { Warnings } from '../../base/warnings.js';
import type { Backend, BackendOptions, Device } from '../backend.js';
import type { KernelTuning } from '../tuning.js';
import { fileCalls, Serving } from './calls.js';
import { FileBackend } from './file-backend.js';
import { type OpenFile, openFile } from './handle.js';
import { openPolled, pollingFallback } from './polling.js';
import { FileQueue } from './queue.js';
import { chooseRwFlags } from './rw-flags.js';
import { emptyNamespace, noMedium, zoneRule } from './unusable.js';
import { requireSqThread, uringObstacle } from './uring.js';

export { notAFile } from './handle.js';

function aioObstacle(error: unknown): Finding {
  const code = codeOf(error);
  if (code === 'EAGAIN') {
    return { cause: "the machine's AIO slots are all taken", cure: 'raise them with "sysctl fs.aio-max-nr"' };
  }
  if (code === 'EPERM' || code === 'EACCES' || code === 'ENOSYS') {
    const cause = 'Linux AIO is blocked by a seccomp or security profile, or this kernel or sandbox lacks it';
    return { cause, cure: 'allow io_setup, io_submit, io_getevents and io_destroy' };
  }
  return { cause: `no AIO context could be made (${messageOf(error)})`, cure: 'run "qpair doctor"' };
}

/** Puts one open file on the best engine that its options allow. */
class EngineChoice {
  readonly #path: string;
  readonly #file: OpenFile;
  readonly #options: BackendOptions;
  readonly #warnings = new Warnings();

  constructor(path: string, file: OpenFile, options: BackendOptions) {
    this.#path = path;
    this.#file = file;
    this.#options = options;
    if (options.direct && file.isInMemory) {
      this.#warnings.add({
        cause: `${path} is on tmpfs, where direct I/O only copies memory`,
        cure: 'put it on a drive',
      });
    }
    if (file.isBlockDevice && file.sizeBytes === 0) this.#warnings.add(noMedium(path));
    const zones = options.write && file.isBlockDevice ? zoneRule(path, file.drive.folder) : undefined;
    if (zones !== undefined) this.#warnings.add(zones);
  }

  make(): Backend | Promise<Backend> {
    const { engine, direct, rwFlags, tuning } = this.#options;
    if (tuning !== undefined) this.#tune(tuning);
    if (tuning?.sqThread !== undefined) {
      requireSqThread(this.#path, tuning.sqThread);
      return this.#onRing();
    }
    if (engine === 'aio') return this.#insist('aio', this.#onAio());
    const wished = this.#asWished();
    if (wished !== undefined) return wished;
    const flags = engine === 'io_uring' ? undefined : chooseRwFlags(rwFlags);
    if (engine === 'threads' || flags !== undefined) return this.#withFlags(Serving.threads, flags);
    const blocked = uringObstacle();
    if (blocked === undefined) return this.#onRing();
    if (engine === 'io_uring') return this.#insist('io_uring', blocked);

    const onAio = direct ? this.#onAio(blocked) : undefined;
    if (onAio instanceof FileBackend) {
      this.#warnings.add(inContext('Linux AIO stands in for io_uring', blocked));
      return onAio;
    }
    this.#warnings.add(inContext('a thread pool stands in for io_uring', blocked));
    if (onAio !== undefined) this.#warnings.add(inContext('a thread pool stands in for Linux AIO', onAio));
    return this.#shared(Serving.standIn, blocked);
  }

  #tune({ flushesMetadata, writesMetadata, hasPriority, advice }: KernelTuning): void {
    fileCalls().tuneFile(this.#file.id, flushesMetadata, writesMetadata, hasPriority);
    try {
      if (advice !== undefined) fileCalls().adviseFile(this.#file.id, advice === 'random');
    } catch (error) {
      const cause = `the kernel was not advised that access to ${this.#path} is ${advice} (${messageOf(error)})`;
      this.#warnings.add({ cause, cure: 'allow fadvise64, or set fadvise_hint=0' });
    }
  }

  #onRing(): Backend | Promise<Backend> {
    return this.#options.polling === 'none' ? this.#shared(Serving.ring) : this.#polled();
  }

  /** A blocking call leaves nothing to poll for, and AIO can poll only its own ring. Such a job stays on io_uring. */
  #asWished(): Backend | undefined {
    const { engineWish, polling } = this.#options;
    if (engineWish === undefined || pollingWithoutDevice(polling) !== 'none') return undefined;
    if (engineWish === 'aio') {
      const onAio = this.#onAio();
      return onAio instanceof FileBackend ? onAio : undefined;
    }
    return this.#withFlags(Serving.sync, engineWish === 'sync' ? undefined : chooseRwFlags(undefined));
  }

  #insist(engine: string, outcome: FileBackend | Finding): Backend {
    if (outcome instanceof FileBackend) return outcome;
    throw errorOf({ code: UNSUPPORTED, ...outcome }, `cannot open ${this.#path} with the ${engine} engine`);
  }

  #onAio(unpolled?: Finding): FileBackend | Finding {
    try {
      return this.#shared(
        Serving.aio,
        unpolled ?? { cause: 'the aio engine cannot poll a device', cure: 'use io_uring' },
      );
    } catch (error) {
      if (error instanceof QpairError) throw error;
      return aioObstacle(error);
    }
  }

  #withFlags(serving: Serving, flags: readonly number[] | undefined): Backend {
    if (flags !== undefined) fileCalls().setRwFlags(this.#file.id, ...flags);
    return this.#shared(serving, { cause: 'the threads engine cannot poll a device', cure: 'use io_uring' });
  }

  /** On the thread's queue. `unpolled` is why the device is not polled, in case the policy wishes that. */
  #shared(serving: Serving, unpolled?: Finding): FileBackend {
    const wish = this.#options.polling;
    const fallback =
      wish === 'none' || unpolled === undefined ? undefined : pollingFallback(this.#path, wish, unpolled);
    const backend = this.#on(FileQueue.shared(this.#options.tuning?.sqThread), serving, pollingWithoutDevice(wish));
    if (fallback !== undefined) this.#warnings.add(fallback);
    return backend;
  }

  async #polled(): Promise<Backend> {
    const { polling: wish, direct, depth: slots, tuning } = this.#options;
    const { drive, blockSize } = this.#file;
    const request = { disk: drive.folder, wish, direct, blockSize, slots, sqThread: tuning?.sqThread };
    const polled = await openPolled(request, (queue) => this.#on(queue, Serving.ring, 'device'));
    return polled instanceof FileBackend ? polled : this.#shared(Serving.ring, polled);
  }

  #on(queue: FileQueue, serving: Serving, polling: Device['polling']): FileBackend {
    const service = {
      serving,
      direct: this.#options.direct,
      blockSize: this.#file.blockSize,
      warnings: this.#warnings,
    };
    return new FileBackend(this.#path, queue, this.#file, service, polling);
  }
}

/** Opens a file or a block device. It resolves to undefined for a character device, which it does not open. */
export async function openBackend(path: string, options: BackendOptions): Promise<Backend | undefined> {
  const { engine, rwFlags } = options;
  if (rwFlags !== undefined && engine !== 'auto' && engine !== 'threads') {
    throw invalid(`rwFlags travel on preadv2, which the ${engine} engine does not use`, "set engine: 'threads'");
  }
  const file = await openFile(path, options);
  if (file === undefined) return undefined;
  try {
    const refusal = file.isBlockDevice && file.sizeBytes === 0 ? await emptyNamespace(path, file) : undefined;
    if (refusal !== undefined) throw refusal;
    return await new EngineChoice(path, file, options).make();
  } catch (error) {
    await file.abandon();
    throw explain(error, `cannot open ${path}`, { EMFILE: DESCRIPTORS_CURE });
  }
}
