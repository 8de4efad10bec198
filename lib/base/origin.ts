/** What an open disk really leads to. Its name does not say, since a name can pass to another file or drive. */
export type Origin =
  /** The descriptor of a file or a block device, which is valid until the disk is closed. */
  | { readonly kind: 'descriptor'; readonly fd: number }
  /** A block device's folder in sysfs. */
  | { readonly kind: 'sysfs'; readonly folder: string }
  /** An NVMe namespace, by the identifiers that its controller gave. */
  | { readonly kind: 'namespace'; readonly identity: string };

/** By a disk's `info`, which its views share. An emulated disk has no origin. */
export const origins = new WeakMap<object, Origin>();
