// The guests and their NVMe controllers: the runner builds them from this, and the tests find them by it.
const MIB = 2 ** 20;
const GIB = 2 ** 30;

/** Every read or write that touches this byte of the `failing` namespace fails. */
export const FAILING_POSITION = MIB;

/**
 * The `paced` namespace completes this many requests a second, one by one and in the order in which it took them. The
 * others end all the requests of a doorbell at once, which hides both that order and the count of interrupts. After a
 * pause it lets `PACED_BURST` requests through at once.
 */
const PACED_IOPS = 200;
export const PACED_BURST = PACED_IOPS / 10;

/**
 * By name, which is also the serial number. A namespace's id is its place in the list, from 1. A dual-ported drive has
 * a second controller in `otherSlot`, which shares the namespaces. `properties` are QEMU's. The slots of one that
 * `isFar` are PCIe root ports on a second NUMA node, which has the second CPU.
 */
export const CONTROLLERS = {
  small: { slot: 0x10, namespaces: [{ name: 'small', blockSize: 512, sizeBytes: 5 * GIB }] },
  large: { slot: 0x11, namespaces: [{ name: 'large', blockSize: 4096, sizeBytes: 5 * GIB }] },
  several: {
    slot: 0x12,
    namespaces: [
      { name: 'first', blockSize: 512, sizeBytes: 64 * MIB },
      { name: 'second', blockSize: 4096, sizeBytes: 64 * MIB },
      { name: 'metadata', blockSize: 512, sizeBytes: 64 * MIB, properties: 'ms=8' },
      { name: 'zoned', blockSize: 4096, sizeBytes: 64 * MIB, properties: 'zoned=on,zoned.zone_size=16M' },
      { name: 'failing', blockSize: 512, sizeBytes: 64 * MIB, failing: true },
    ],
  },
  dual: {
    slot: 0x13,
    otherSlot: 0x14,
    namespaces: [
      { name: 'shared', blockSize: 512, sizeBytes: 64 * MIB, properties: 'shared=on' },
      { name: 'spare', blockSize: 512, sizeBytes: 64 * MIB, properties: 'shared=on' },
    ],
  },
  paced: { slot: 0x15, namespaces: [{ name: 'paced', blockSize: 512, sizeBytes: 64 * MIB, iops: PACED_IOPS }] },
  narrow: {
    slot: 0x16,
    properties: 'max_ioqpairs=4,msix_qsize=5',
    namespaces: [{ name: 'narrow', blockSize: 512, sizeBytes: 64 * MIB }],
  },
  formats: {
    slot: 0x17,
    namespaces: [
      // Its metadata is interleaved with the data, which Linux cannot drive. So its block device has 0 bytes.
      { name: 'extended', blockSize: 512, sizeBytes: 64 * MIB, properties: 'ms=16,mset=1' },
      { name: 'protected', blockSize: 512, sizeBytes: 64 * MIB, properties: 'ms=8,pi=1' },
    ],
  },
  far: {
    slot: 0,
    otherSlot: 1,
    isFar: true,
    namespaces: [
      { name: 'far', blockSize: 512, sizeBytes: 64 * MIB, properties: 'shared=on' },
      { name: 'private', blockSize: 512, sizeBytes: 64 * MIB, properties: 'shared=off' },
    ],
  },
};

/** The bus of the second NUMA node's root ports. The firmware gives each port the next number. */
export const FAR_BUS = 0x80;

/** The PCI address of a drive's first controller or, with `port` 1, of its second. */
export function addressOf({ slot, otherSlot, isFar }, port) {
  const at = [slot, otherSlot][port];
  return isFar ? `0000:${(FAR_BUS + 1 + at).toString(16)}:00.0` : `0000:00:${at.toString(16)}.0`;
}

/** The file test/guest/machines/NAME.test.js runs on the machine NAME, and every other test on `standard`. */
export const MACHINES = {
  standard: { iommu: 'intremap=on', drives: Object.keys(CONTROLLERS).filter((name) => name !== 'far') },
  'no-iommu': { drives: ['small', 'far'] },
  'no-remapping': { iommu: 'intremap=off', drives: ['small'] },
};
