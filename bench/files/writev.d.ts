// Declares Disk.writev for a build of the library that lacks it. Nothing imports this file.
import type { Position, RequestOptions } from 'qpair';

declare module '#lib/disk/disk.js' {
  interface Disk {
    writev(buffers: readonly Uint8Array[], position: Position, options?: RequestOptions): Promise<number>;
  }
}
