/** The numbers by which `statfs` names the file systems that need care. */
export const FileSystem = {
  fuse: 0x65735546,
  overlayfs: 0x794c7630,
  ramfs: 0x858458f6,
  tmpfs: 0x01021994,
} as const;
