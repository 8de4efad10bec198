// What certain drives need beyond the specification. The facts are from the device table of Linux's
// drivers/nvme/host/pci.c and from SPDK's lib/nvme/nvme_quirks.c. Where the two differ, the longer delay is taken.
import type { Admin } from '../../../nvme/admin.js';
import { AdminOp } from '../../../nvme/command.js';
import { Cns } from '../../../nvme/identify.js';
import { Status } from '../../../nvme/status.js';
import { immediately } from '../../../nvme/steps.js';

export interface Quirks {
  /** It is not ready for this long after the reset that VFIO gives a device on opening it. */
  readonly delayAfterOpenMs?: number;
  /** Its status must not be read for this long after CC.EN is cleared. */
  readonly delayAfterDisableMs?: number;
  /** A new queue takes no command for this long. */
  readonly delayAfterQueueMs?: number;
  /** It is slow with a transfer that crosses a multiple of its transfer limit. */
  readonly hasStripes?: boolean;
  /** It is slow with queues shorter than this. */
  readonly minQueueEntries?: number;
  /** The length of its queues, if CAP states that they have a single entry. */
  readonly unstatedQueueEntries?: number;
  /** It must not be sent Write Zeroes, even if it offers the command. */
  readonly lacksWriteZeroes?: boolean;
  /** It must not be asked for a namespace's identification descriptors. */
  readonly lacksDescriptors?: boolean;
  /** It is known not to report the end of a shutdown in time. */
  readonly shutsDownLate?: boolean;
}

const INTEL = { hasStripes: true, minQueueEntries: 1024, lacksWriteZeroes: true };
const SLOW_TO_OPEN = { delayAfterOpenMs: 2000 };
const SLOW_TO_STOP = { delayAfterDisableMs: 2500 };

/** By the vendor's id and the device's, as `lspci -n` prints them. */
const QUIRKS = new Map<number, Quirks>([
  [0x8086_0953, { ...INTEL, ...SLOW_TO_OPEN }], // Intel P3500, P3600, P3700 and 750
  [0x8086_0a53, { ...INTEL, ...SLOW_TO_OPEN }], // Intel P3520
  [0x8086_0a54, { ...INTEL, ...SLOW_TO_OPEN }], // Intel P4500 and P4600
  [0x8086_0a55, INTEL], // Dell's P4600
  [0x8086_0b60, { minQueueEntries: 1024 }], // Intel's later data-centre drives
  [0x144d_a821, { ...SLOW_TO_STOP, unstatedQueueEntries: 64 }], // Samsung PM1725
  [0x144d_a822, { ...SLOW_TO_STOP, unstatedQueueEntries: 64, lacksWriteZeroes: true }], // Samsung PM1725a
  [0x144d_a826, SLOW_TO_STOP], // Samsung
  [0x1c58_0003, SLOW_TO_STOP], // HGST
  [0x1c58_0023, SLOW_TO_STOP], // WDC SN200
  [0x1c5f_0540, SLOW_TO_STOP], // Memblaze PBlaze4
  [0x1bb1_0100, { ...SLOW_TO_STOP, lacksDescriptors: true }], // Seagate Nytro
  [0x15b7_2001, { lacksWriteZeroes: true }], // SanDisk Skyhawk
  [0x8086_5845, { lacksWriteZeroes: true, lacksDescriptors: true }], // QEMU, under Intel's id
  [0x80ee_4e56, { delayAfterQueueMs: 10 }], // VirtualBox, for which SPDK waits only 0.1 ms
  [0x15ad_07f0, { shutsDownLate: true }], // VMware
]);

export function quirksOf(pciId: number): Quirks {
  return QUIRKS.get(pciId) ?? {};
}

/** The same admin queue, but it refuses on the drive's behalf what the drive must not be asked. */
export function shielded(admin: Admin, { lacksDescriptors }: Quirks): Admin {
  return {
    name: admin.name,
    run: (command, data) =>
      lacksDescriptors && command.opcode === AdminOp.identify && command.dword10 === Cns.descriptors
        ? immediately({ status: Status.invalidField, result: 0 })
        : admin.run(command, data),
  };
}
