#include "file/open.h"

#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include <array>
#include <cstddef>
#include <map>
#include <mutex>

#include "system/device.h"

namespace qpair {
namespace {

// `struct statx`. Headers older than Linux 6.1 lack its last fields.
struct ExtendedStatus {
  uint32_t mask;
  uint32_t block_bytes;
  std::array<std::byte, 20> before_mode;
  uint16_t mode;
  uint64_t ino;
  uint64_t size_bytes;
  std::array<std::byte, 80> before_numbers;
  uint32_t rdev_major, rdev_minor, dev_major, dev_minor;
  uint64_t mount;
  uint32_t memory_alignment, position_alignment;
  std::array<std::byte, 96> after;
};
static_assert(sizeof(ExtendedStatus) == 256 && offsetof(ExtendedStatus, mode) == 0x1c &&
              offsetof(ExtendedStatus, rdev_major) == 0x80 && offsetof(ExtendedStatus, memory_alignment) == 0x98);

constexpr uint32_t kBasicMask = 0x7ff;
constexpr uint32_t kAlignmentMask = 0x2000;
constexpr uint32_t kUniqueMountMask = 0x4000;
// AT_STATX_DONT_SYNC, with which a remote file system answers from its cache.
constexpr int kFromCache = 0x4000;

// `struct open_how`, for openat2.
struct OpenHow {
  uint64_t flags;
  uint64_t mode;
  uint64_t resolve;
};
constexpr long kOpenAt2Call = 437;
constexpr uint64_t kResolveCached = 0x20;
constexpr uint64_t kXfsMagic = 0x58465342;

// The mounts on which opening a cached name waits for nothing, each with its file system's magic number.
class LocalMounts {
 public:
  // Never destroyed: other threads may still use it while the process exits.
  static LocalMounts& Get() {
    static auto* mounts = new LocalMounts;
    return *mounts;
  }

  void Learn(const FileFacts& facts, bool has_unique_mount) {
    const uint64_t type = facts.file_system;
    if (type != EXT4_SUPER_MAGIC && type != kXfsMagic && type != BTRFS_SUPER_MAGIC && type != TMPFS_MAGIC) return;
    // Before Linux 6.8, both numbers of a mount that has no device may pass to a remote one.
    if (major(facts.dev) == 0 && !has_unique_mount) return;
    const std::lock_guard lock(mutex_);
    if (types_.size() == kMaxMounts) types_.clear();
    types_[{facts.dev, facts.mount}] = type;
  }

  // Returns 0 for any other mount.
  uint64_t Find(const FileFacts& facts) {
    const std::lock_guard lock(mutex_);
    const auto found = types_.find({facts.dev, facts.mount});
    return found == types_.end() ? 0 : found->second;
  }

 private:
  static constexpr size_t kMaxMounts = 1024;

  std::mutex mutex_;
  std::map<std::pair<uint64_t, uint64_t>, uint64_t> types_;
};

bool ReadStatus(int fd, int flags, ExtendedStatus& status) {
  return syscall(SYS_statx, fd, "", AT_EMPTY_PATH | flags, kBasicMask | kAlignmentMask | kUniqueMountMask, &status) ==
         0;
}

FileFacts FactsOf(const ExtendedStatus& status, int fd) {
  return {.dev = makedev(status.dev_major, status.dev_minor),
          .ino = status.ino,
          .rdev = makedev(status.rdev_major, status.rdev_minor),
          .mount = status.mount,
          .mode = status.mode,
          .size_bytes = status.size_bytes,
          .file_block_bytes = status.block_bytes,
          .knows_alignment = (status.mask & kAlignmentMask) != 0 ? 1U : 0U,
          .memory_alignment = status.memory_alignment,
          .position_alignment = status.position_alignment,
          .device_block_bytes = 0,
          .file_system = 0,
          .fd = static_cast<uint64_t>(fd)};
}

// For a kernel or a sandbox without statx.
FileFacts PlainFactsOf(int fd) {
  struct stat status {};
  Check(fstat(fd, &status), "fstat");
  FileFacts facts{};
  facts.dev = status.st_dev;
  facts.ino = status.st_ino;
  facts.rdev = status.st_rdev;
  facts.mode = status.st_mode;
  facts.size_bytes = static_cast<uint64_t>(status.st_size);
  facts.file_block_bytes = static_cast<uint64_t>(status.st_blksize);
  facts.fd = static_cast<uint64_t>(fd);
  return facts;
}

// Returns nothing unless the path is cached, and leads to a regular file on a local mount.
std::optional<OpenedFile> OpenCached(const std::string& path, int flags) {
  const OpenHow how{static_cast<uint64_t>(flags | O_CLOEXEC), 0, kResolveCached};
  Descriptor descriptor(static_cast<int>(syscall(kOpenAt2Call, AT_FDCWD, path.c_str(), &how, sizeof(how))));
  ExtendedStatus status{};
  if (!descriptor || !ReadStatus(descriptor.get(), kFromCache, status) || !S_ISREG(status.mode)) return std::nullopt;
  FileFacts facts = FactsOf(status, descriptor.get());
  facts.file_system = LocalMounts::Get().Find(facts);
  if (facts.file_system == 0) return std::nullopt;
  return OpenedFile{std::move(descriptor), facts};
}

}  // namespace

std::optional<OpenedFile> OpenWithoutBlocking(const std::string& path, int flags) {
  // O_PATH finds out what the path leads to without asking its file system or its driver to open it.
  if (!OpenCached(path, O_PATH)) return std::nullopt;
  // O_NONBLOCK keeps it from waiting for the holder of a lease. It must not stay, as io_uring would honour it.
  std::optional<OpenedFile> opened = OpenCached(path, flags | O_NONBLOCK);
  if (!opened || fcntl(opened->descriptor.get(), F_SETFL, flags) != 0) return std::nullopt;
  return opened;
}

std::optional<OpenedFile> OpenBlocking(const std::string& path, int flags, bool only_regular) {
  if (only_regular) {
    struct stat expected {};
    Check(stat(path.c_str(), &expected), "stat");
    if (!S_ISREG(expected.st_mode)) return std::nullopt;
  }
  Descriptor descriptor(Check(open(path.c_str(), flags | O_CLOEXEC), "open"));
  const int fd = descriptor.get();
  ExtendedStatus status{};
  FileFacts facts = ReadStatus(fd, 0, status) ? FactsOf(status, fd) : PlainFactsOf(fd);
  if (S_ISBLK(facts.mode)) {
    facts.size_bytes = BlockDeviceSize(fd);
    facts.device_block_bytes = BlockDeviceBlockSize(fd);
  } else if (S_ISREG(facts.mode)) {
    struct statfs file_system {};
    if (fstatfs(fd, &file_system) == 0) facts.file_system = static_cast<uint32_t>(file_system.f_type);
    LocalMounts::Get().Learn(facts, (status.mask & kUniqueMountMask) != 0);
  }
  return OpenedFile{std::move(descriptor), facts};
}

}  // namespace qpair
