import { bytesOf } from './arguments.js';
import { CURSOR } from './queue/descriptor.js';
import type { SharedFile } from './shared-file.js';
import type { StreamOwner } from './streams.js';

const CHUNK_BYTES = 16_384;

/** A byte stream that reads a handle from its current position, and ends if the handle is closed. */
export function webStreamOf(handle: StreamOwner, file: SharedFile, autoClose: boolean): ReadableStream<Uint8Array> {
  let isOver = false;
  const finish = () => {
    isOver = true;
    return autoClose ? handle.close() : undefined;
  };
  const end = (controller: ReadableByteStreamController) => {
    if (isOver) return;
    isOver = true;
    controller.close();
    controller.byobRequest?.respond(0);
  };
  return new ReadableStream({
    type: 'bytes',
    autoAllocateChunkSize: CHUNK_BYTES,
    start(controller) {
      handle.once('close', () => end(controller));
    },
    async pull(controller) {
      const request = controller.byobRequest;
      if (!request?.view) return;
      const bytes = bytesOf(request.view);
      const count = await file
        .use('read', (descriptor) => descriptor.read([bytes], CURSOR))
        .catch((error: unknown) => {
          isOver = true;
          throw error;
        });
      if (isOver) return;
      if (count > 0) return request.respond(count);
      end(controller);
      await finish();
    },
    cancel: finish,
  });
}
