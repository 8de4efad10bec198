#include "file/status.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <cerrno>

namespace qpair {
namespace {

// STATX_BASIC_STATS and STATX_BTIME.
constexpr uint32_t kBasicMask = 0xfff;
// AT_STATX_DONT_SYNC.
constexpr int kFromCache = 0x4000;

ExtendedStatus::Time TimeOf(const timespec& time) { return {time.tv_sec, static_cast<uint32_t>(time.tv_nsec)}; }

}  // namespace

int ReadStatus(int fd, bool from_cache, ExtendedStatus& status) {
  const int flags = AT_EMPTY_PATH | (from_cache ? kFromCache : 0);
  if (syscall(SYS_statx, fd, "", flags, kBasicMask | kAlignmentMask | kUniqueMountMask, &status) == 0) return 0;
  struct stat plain {};
  if (from_cache || fstat(fd, &plain) != 0) return errno;
  status = {};
  status.block_bytes = static_cast<uint32_t>(plain.st_blksize);
  status.links = static_cast<uint32_t>(plain.st_nlink);
  status.uid = plain.st_uid;
  status.gid = plain.st_gid;
  status.mode = static_cast<uint16_t>(plain.st_mode);
  status.ino = plain.st_ino;
  status.size_bytes = static_cast<uint64_t>(plain.st_size);
  status.blocks = static_cast<uint64_t>(plain.st_blocks);
  status.accessed = TimeOf(plain.st_atim);
  status.modified = TimeOf(plain.st_mtim);
  // libuv also gives the time of change for a time of birth that it cannot learn.
  status.born = status.changed = TimeOf(plain.st_ctim);
  status.rdev_major = major(plain.st_rdev);
  status.rdev_minor = minor(plain.st_rdev);
  status.dev_major = major(plain.st_dev);
  status.dev_minor = minor(plain.st_dev);
  return 0;
}

}  // namespace qpair
