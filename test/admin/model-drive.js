import { KernelAdmin } from '#lib/backends/passthrough/admin.js';

/** A drive that accepts feature 08h, which QEMU's does not. `log` hears each value that it is set to, and the close. */
export function modelDrive(value, log) {
  class Admin extends KernelAdmin {
    *run(command) {
      yield;
      return this.runSync(command);
    }

    runSync({ opcode, dword10, dword11 }) {
      if (dword10 !== 0x08) return { status: 0x4002, result: 0 };
      if (opcode === 0x09) {
        value = dword11;
        log(value.toString(16));
      }
      return { status: 0, result: value };
    }
  }
  return { admin: new Admin('the model', -1), close: async () => log('closed') };
}
