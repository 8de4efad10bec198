#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "system/descriptor.h"

namespace qpair {

// What is known of a file or a block device once it is open. lib/backends/file/calls.ts mirrors the order.
struct FileFacts {
  uint64_t dev;
  uint64_t ino;
  uint64_t rdev;
  // With `dev`, it tells one mounted file system from another.
  uint64_t mount;
  uint64_t mode;
  uint64_t size_bytes;
  // The preferred size of a transfer, which on a local file system is its block size.
  uint64_t file_block_bytes;
  // 1 if the kernel has said what direct I/O must be aligned to. Both alignments are then 0 if the file has none.
  uint64_t knows_alignment;
  uint64_t memory_alignment;
  uint64_t position_alignment;
  // The logical block of a block device.
  uint64_t device_block_bytes;
  // The magic number of its file system, as statfs gives it.
  uint64_t file_system;
  uint64_t fd;

  // Whether it is a regular file on a file system that needs no drive and no server for what the kernel has cached.
  bool IsLocal() const;
};

struct OpenedFile {
  Descriptor descriptor;
  FileFacts facts;
};

// Opens a regular file if that needs no drive and no server: the kernel has its path cached, and it is on a local file
// system that Inspect() has seen. Otherwise, and on any failure, it returns nothing.
// The descriptor has O_NONBLOCK, which io_uring would honour, so one that is to stay open goes through MakeBlocking().
std::optional<OpenedFile> OpenNonblocking(const std::string& path, int flags);
std::optional<OpenedFile> MakeBlocking(std::optional<OpenedFile> opened, int flags);

// With `only_regular` it returns nothing for any other kind of file, which it does not open.
std::optional<OpenedFile> OpenBlocking(const std::string& path, int flags, bool only_regular);

// Learns the facts of a file that has just been opened, but for a block device's geometry. It may block.
OpenedFile Inspect(Descriptor descriptor);

}  // namespace qpair
