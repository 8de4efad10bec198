#include "system/device.h"

#include <linux/fs.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <array>
#include <condition_variable>
#include <map>
#include <mutex>

namespace qpair {
namespace {

// `struct statx`, as far as it is needed. Headers older than Linux 6.1 lack these fields.
struct ExtendedStatus {
  uint32_t mask;
  std::array<std::byte, 148> before;
  uint32_t direct_memory_alignment;
  uint32_t direct_position_alignment;
  std::array<std::byte, 96> after;
};
static_assert(sizeof(ExtendedStatus) == 256 && offsetof(ExtendedStatus, direct_memory_alignment) == 0x98);
constexpr uint32_t kDirectAlignmentMask = 0x2000;

// An entry stays until its descriptor is closed, which is a moment after its last holder lets go.
struct Claims {
  std::mutex mutex;
  std::condition_variable closed;
  std::map<dev_t, std::weak_ptr<Descriptor>> held;
};

}  // namespace

Alignment DirectAlignment(int fd) {
  ExtendedStatus status{};
  const bool known = syscall(SYS_statx, fd, "", AT_EMPTY_PATH, kDirectAlignmentMask, &status) == 0 &&
                     (status.mask & kDirectAlignmentMask) != 0;
  return {known, status.direct_memory_alignment, status.direct_position_alignment};
}

uint64_t BlockDeviceSize(int fd) {
  uint64_t size = 0;
  Check(ioctl(fd, BLKGETSIZE64, &size), "BLKGETSIZE64");
  return size;
}

uint32_t BlockDeviceBlockSize(int fd) {
  uint32_t size = 0;
  Check(ioctl(fd, BLKSSZGET, &size), "BLKSSZGET");
  return size;
}

LoopBacking ReadLoopBacking(const std::string& path) {
  const Descriptor loop(Check(open(path.c_str(), O_RDONLY | O_CLOEXEC), "open"));
  loop_info64 status{};
  Check(ioctl(loop.get(), LOOP_GET_STATUS64, &status), "LOOP_GET_STATUS64");
  return {status.lo_device, status.lo_inode, status.lo_rdevice};
}

std::shared_ptr<Descriptor> ClaimBlockDevice(const std::string& path) {
  static auto* claims = new Claims;
  struct stat status {};
  Check(stat(path.c_str(), &status), "stat");
  if (!S_ISBLK(status.st_mode)) Fail(ENOTBLK, "stat");
  const dev_t device = status.st_rdev;

  std::unique_lock lock(claims->mutex);
  while (claims->held.contains(device)) {
    if (auto claim = claims->held[device].lock()) return claim;
    claims->closed.wait(lock);
  }
  const auto release = [device](Descriptor* descriptor) {
    delete descriptor;
    const std::lock_guard releasing(claims->mutex);
    claims->held.erase(device);
    claims->closed.notify_all();
  };
  const int fd = Check(open(path.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC), "open");
  std::shared_ptr<Descriptor> claim(new Descriptor(fd), release);
  claims->held[device] = claim;
  return claim;
}

}  // namespace qpair
