#include "system/space.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <span>

namespace qpair {
namespace {

constexpr uint32_t kExtentsPerCall = 128;

// `struct fiemap`, with room for its extents.
struct ExtentMap {
  uint64_t start;
  uint64_t length;
  uint32_t flags = 0;
  uint32_t mapped = 0;
  uint32_t capacity = kExtentsPerCall;
  uint32_t reserved = 0;
  std::array<fiemap_extent, kExtentsPerCall> extents{};
};
static_assert(offsetof(ExtentMap, extents) == sizeof(fiemap));

// The bytes of a range that have space, written or not; -1 if the file system does not say.
int64_t AllocatedBytes(int fd, uint64_t position, uint64_t length) {
  const uint64_t end = position + length;
  uint64_t bytes = 0;
  while (position < end) {
    ExtentMap map{position, end - position};
    if (ioctl(fd, FS_IOC_FIEMAP, &map) != 0) return -1;
    for (const fiemap_extent& extent : std::span(map.extents).first(map.mapped)) {
      const uint64_t first = std::clamp<uint64_t>(extent.fe_logical, position, end);
      position = std::clamp<uint64_t>(extent.fe_logical + extent.fe_length, first, end);
      bytes += position - first;
    }
    if (map.mapped < kExtentsPerCall) break;
  }
  return static_cast<int64_t>(bytes);
}

}  // namespace

int64_t FreeBytes(int fd, bool with_reserve) {
  struct statvfs status {};
  if (fstatvfs(fd, &status) != 0 || status.f_blocks == 0) return -1;
  return static_cast<int64_t>((with_reserve ? status.f_bfree : status.f_bavail) * status.f_frsize);
}

int64_t MissingBytes(int fd, uint64_t position, uint64_t length) {
  int64_t allocated = AllocatedBytes(fd, position, length);
  if (struct stat status{}; allocated < 0) allocated = fstat(fd, &status) == 0 ? status.st_blocks * 512 : 0;
  return static_cast<int64_t>(length) - allocated;
}

}  // namespace qpair
