/** What an open disk really leads to. Its name does not say, since a name can pass to another file or drive. */
export type Origin =
  /** The descriptor of a file or a block device, which is valid until the disk is closed. */
  | { readonly kind: 'descriptor'; readonly fd: number }
  /** A block device's folder in sysfs. */
  | { readonly kind: 'sysfs'; readonly folder: string }
  /** An NVMe namespace, by the identifiers that its controller gave. */
  | { readonly kind: 'namespace'; readonly identity: string };

/**
 * The origin of each open disk. The key is the disk's `info` object, because the copies that `withAnnotation()` makes
 * share it. An emulated disk has no entry.
 */
export const origins = new WeakMap<object, Origin>();
