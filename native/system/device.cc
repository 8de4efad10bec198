#include "system/device.h"

#include <linux/fs.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <array>
#include <atomic>
#include <charconv>
#include <condition_variable>
#include <map>
#include <mutex>

namespace qpair {
namespace {

// An entry has expired while its descriptor is being opened or closed. Both happen outside the lock.
struct Claims {
  std::mutex mutex;
  std::condition_variable changed;
  std::map<dev_t, std::weak_ptr<Descriptor>> held;

  void Remove(dev_t device) {
    const std::lock_guard lock(mutex);
    held.erase(device);
    changed.notify_all();
  }
};

// Never closed, as any thread may be reading it. It is -1 if the file does not open, and the next call tries again.
int UeventCountDescriptor() {
  static std::atomic<int> kept = -1;
  int fd = kept.load();
  if (fd >= 0) return fd;
  const int opened = open("/sys/kernel/uevent_seqnum", O_RDONLY | O_CLOEXEC);
  if (opened < 0 || kept.compare_exchange_strong(fd, opened)) return opened;
  close(opened);
  return fd;
}

}  // namespace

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

std::optional<uint64_t> UeventCount() {
  const int fd = UeventCountDescriptor();
  std::array<char, 24> text{};
  const ssize_t length = fd < 0 ? -1 : pread(fd, text.data(), text.size(), 0);
  uint64_t count = 0;
  if (length <= 0 || std::from_chars(text.data(), text.data() + length, count).ec != std::errc()) return std::nullopt;
  return count;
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
    claims->changed.wait(lock);
  }
  claims->held[device] = {};
  lock.unlock();

  const auto release = [device](Descriptor* descriptor) {
    delete descriptor;
    claims->Remove(device);
  };
  // If the open fails, `release` removes the entry.
  std::shared_ptr<Descriptor> claim(new Descriptor, release);
  *claim = Descriptor(Check(open(path.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC), "open"));
  const std::lock_guard publishing(claims->mutex);
  claims->held[device] = claim;
  claims->changed.notify_all();
  return claim;
}

}  // namespace qpair
