#include "file/file.h"

#include <linux/falloc.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include <algorithm>
#include <array>
#include <string>

#include "system/clock.h"
#include "system/space.h"

namespace qpair {
namespace {

int32_t ResultOf(ssize_t returned) { return returned < 0 ? -errno : static_cast<int32_t>(returned); }

// These two make the system call themselves, as libc's wrappers add two atomic operations for the cancelling of
// threads.
ssize_t Read(int fd, const Request& request, uint32_t flags) {
  if (flags == 0 && request.position == kCursor) return syscall(SYS_read, fd, request.data, size_t{request.length});
  if (flags == 0) return syscall(SYS_pread64, fd, request.data, size_t{request.length}, request.position);
  const iovec data{request.data, request.length};
  return syscall(SYS_preadv2, fd, &data, 1L, request.position, 0L, flags);
}

ssize_t Write(int fd, const Request& request, uint32_t flags) {
  if (flags == 0 && request.position == kCursor) return syscall(SYS_write, fd, request.data, size_t{request.length});
  if (flags == 0) return syscall(SYS_pwrite64, fd, request.data, size_t{request.length}, request.position);
  const iovec data{request.data, request.length};
  return syscall(SYS_pwritev2, fd, &data, 1L, request.position, 0L, flags);
}

// A failure after some progress is left for the next write to meet.
ssize_t WriteWhole(int fd, Request rest, uint32_t flags) {
  for (ssize_t done = 0;;) {
    const ssize_t count = Write(fd, rest, flags);
    if (count <= 0) return done > 0 ? done : count;
    done += count;
    rest.length -= static_cast<uint32_t>(count);
    if (rest.length == 0) return done;
    rest.data += count;
    if (rest.position != kCursor) rest.position += static_cast<uint64_t>(count);
  }
}

// A failed fallocate keeps what it got, which on ext4 is all the free space. So a range that cannot fit is refused
// first.
bool HasRoom(int fd, const Request& request) {
  const auto bytes = static_cast<int64_t>(std::max(uint64_t{request.range_mib} << 20, uint64_t{request.length}));
  const int64_t free_bytes = FreeBytes(fd, geteuid() == 0);
  if (free_bytes < 0 || bytes <= free_bytes) return true;
  return MissingBytes(fd, request.position, static_cast<uint64_t>(bytes)) <= free_bytes;
}

}  // namespace

int32_t File::Perform(const Request& request) {
  switch (request.op) {
    case Op::kRead:
      return ResultOf(Read(fd(), request, FlagsOf(request)));
    case Op::kWrite:
      if (request.Has(kOrdered)) return ResultOf(WriteWhole(fd(), request, WriteFlagsOf(request)));
      return ResultOf(request.Has(kCached) ? WriteThroughCache(request) : Write(fd(), request, WriteFlagsOf(request)));
    case Op::kFlush:
      return ResultOf(FlushesMetadata(request) ? fsync(fd()) : fdatasync(fd()));
    case Op::kTrim:
      return ResultOf(ClearRange(request, BLKDISCARD, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE));
    case Op::kWriteZeroes:
      if (!is_block_device() && !HasRoom(fd(), request)) return -ENOSPC;
      return ResultOf(ClearRange(request, BLKZEROOUT, FALLOC_FL_ZERO_RANGE));
  }
  return -EINVAL;
}

int32_t File::ReadCached(const Request& request) const { return ResultOf(Read(fd(), request, RWF_NOWAIT)); }

bool File::IsCredible(const Request& request, int32_t result) const {
  if (result != 0) return true;
  const off_t position = request.position == kCursor ? lseek(fd(), 0, SEEK_CUR) : static_cast<off_t>(request.position);
  if (is_block_device()) return position >= lseek(fd(), 0, SEEK_END);
  // Seeking to the end would move the current position.
  struct stat status {};
  return fstat(fd(), &status) != 0 || position >= status.st_size;
}

std::optional<int64_t> File::NsSinceChange() const {
  struct stat status {};
  if (facts_.file_system != EXT4_SUPER_MAGIC || fstat(fd(), &status) != 0) return std::nullopt;
  // The bounds keep the product from overflowing, and a time in the future counts as now.
  const auto to_ns = [](const timespec& time) {
    return std::clamp<int64_t>(time.tv_sec, 0, kNever / kNsPerSecond - 1) * kNsPerSecond + time.tv_nsec;
  };
  const int64_t changed_ns = std::max(to_ns(status.st_ctim), to_ns(status.st_mtim));
  return std::max<int64_t>(0, ReadClockNs(CLOCK_REALTIME_COARSE) - changed_ns);
}

void File::Close(bool unlock) {
  // A kernel worker or a child that is starting may have the file a moment longer, and would keep its lock.
  if (unlock) flock(fd(), LOCK_UN);
  cached_ = Descriptor();
  descriptor_.Close();
}

// A direct write is whole blocks. The page cache is the only way to write part of one without touching the rest.
ssize_t File::WriteThroughCache(const Request& request) {
  // The file systems that report their alignment, such as ext4 and XFS, do not order direct writes against buffered
  // ones. A reader may have cached a large folio that spans both this write and a direct write by another thread or
  // process. If that folio were dirtied now, the kernel could not invalidate it when the direct write ends, and would
  // keep stale bytes. fallocate() is called only because it waits for direct I/O, so its result is ignored.
  if (facts_.knows_alignment != 0) {
    fallocate(fd(), FALLOC_FL_KEEP_SIZE, static_cast<off_t>(request.position), request.length);
  }
  std::unique_lock lock(cached_mutex_);
  if (!cached_) cached_ = Descriptor(open(("/proc/self/fd/" + std::to_string(fd())).c_str(), O_WRONLY | O_CLOEXEC));
  if (cached_) {
    lock.unlock();
    return Write(cached_.get(), request, WriteFlagsOf(request));
  }
  // There is no /proc, no descriptor to spare, or no permission any more. So the one descriptor stops being direct for
  // this write. Another request that starts meanwhile goes through the page cache too, with the same result.
  const int flags = fcntl(fd(), F_GETFL);
  if (flags < 0 || fcntl(fd(), F_SETFL, flags & ~O_DIRECT) != 0) return -1;
  const ssize_t written = Write(fd(), request, WriteFlagsOf(request));
  const int error = errno;
  fcntl(fd(), F_SETFL, flags);
  errno = error;
  return written;
}

// The kernel refuses a device's ioctl with EBUSY while the page cache has a dirty page in its range, so this starts
// write-back and tries again. It does not wait in sync_file_range(), because that wait would consume a write-back error
// that the next flush must report. The retried ioctl itself waits for the write-back.
ssize_t File::ClearRange(const Request& request, unsigned long device_call, int file_mode) const {
  constexpr int kMaxTries = 64;
  const auto position = static_cast<off_t>(request.position);
  if (!is_block_device())
    return fallocate(fd(), file_mode, position, request.length) == 0 ? ssize_t{request.length} : -1;
  std::array<uint64_t, 2> range{request.position, request.length};
  for (int tries = 1; ioctl(fd(), device_call, range.data()) != 0; tries++) {
    if (errno != EBUSY || tries == kMaxTries) return -1;
    sync_file_range(fd(), position, request.length, SYNC_FILE_RANGE_WRITE);
  }
  return request.length;
}

}  // namespace qpair
