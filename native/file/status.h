#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

namespace qpair {

// `struct statx`. Headers older than Linux 6.1 lack its last fields.
struct ExtendedStatus {
  struct Time {
    int64_t seconds;
    uint32_t ns;
  };

  uint32_t mask;
  uint32_t block_bytes;
  uint64_t attributes;
  uint32_t links, uid, gid;
  uint16_t mode;
  uint64_t ino;
  uint64_t size_bytes;
  uint64_t blocks;
  uint64_t attributes_mask;
  Time accessed, born, changed, modified;
  uint32_t rdev_major, rdev_minor, dev_major, dev_minor;
  uint64_t mount;
  uint32_t memory_alignment, position_alignment;
  std::array<std::byte, 96> after;
};
static_assert(sizeof(ExtendedStatus) == 256 && offsetof(ExtendedStatus, mode) == 0x1c &&
              offsetof(ExtendedStatus, rdev_major) == 0x80 && offsetof(ExtendedStatus, memory_alignment) == 0x98);

// Bits of `ExtendedStatus::mask`.
constexpr uint32_t kAlignmentMask = 0x2000;
constexpr uint32_t kUniqueMountMask = 0x4000;

// Returns 0 or an errno. With `from_cache`, a remote file system does not ask its server. Where a kernel or a sandbox
// has no statx, it gives what fstat does, unless that could ask a server that must not be asked.
int ReadStatus(int fd, bool from_cache, ExtendedStatus& status);

}  // namespace qpair
