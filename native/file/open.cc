#include "file/open.h"

#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include <map>
#include <mutex>

#include "file/status.h"
#include "system/device.h"

namespace qpair {
namespace {

// `struct open_how`, for openat2.
struct OpenHow {
  uint64_t flags;
  uint64_t mode;
  uint64_t resolve;
};
constexpr long kOpenAt2Call = 437;
constexpr uint64_t kResolveCached = 0x20;
constexpr uint64_t kXfsMagic = 0x58465342;

// The mounts that files have been opened on, each with its file system's magic number.
class KnownMounts {
 public:
  // Never destroyed: other threads may still use it while the process exits.
  static KnownMounts& Get() {
    static auto* mounts = new KnownMounts;
    return *mounts;
  }

  void Learn(const FileFacts& facts, bool has_unique_mount) {
    // Before Linux 6.8, both numbers of a mount that has no device may pass to a remote one.
    if (major(facts.dev) == 0 && !has_unique_mount) return;
    const std::lock_guard lock(mutex_);
    if (types_.size() == kMaxMounts) types_.clear();
    types_[{facts.dev, facts.mount}] = facts.file_system;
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

// Returns nothing unless the path is cached, and leads to a regular file on a local mount.
std::optional<OpenedFile> OpenCached(const std::string& path, int flags) {
  const OpenHow how{static_cast<uint64_t>(flags | O_CLOEXEC), 0, kResolveCached};
  Descriptor descriptor(static_cast<int>(syscall(kOpenAt2Call, AT_FDCWD, path.c_str(), &how, sizeof(how))));
  ExtendedStatus status{};
  if (!descriptor || ReadStatus(descriptor.get(), true, status) != 0 || !S_ISREG(status.mode)) return std::nullopt;
  FileFacts facts = FactsOf(status, descriptor.get());
  facts.file_system = KnownMounts::Get().Find(facts);
  if (!facts.IsLocal()) return std::nullopt;
  return OpenedFile{std::move(descriptor), facts};
}

}  // namespace

bool FileFacts::IsLocal() const {
  return file_system == EXT4_SUPER_MAGIC || file_system == kXfsMagic || file_system == BTRFS_SUPER_MAGIC ||
         file_system == TMPFS_MAGIC;
}

std::optional<OpenedFile> OpenNonblocking(const std::string& path, int flags) {
  // O_PATH finds out what the path leads to without asking its file system or its driver to open it.
  if (!OpenCached(path, O_PATH)) return std::nullopt;
  // O_NONBLOCK keeps it from waiting for the holder of a lease.
  return OpenCached(path, flags | O_NONBLOCK);
}

std::optional<OpenedFile> MakeBlocking(std::optional<OpenedFile> opened, int flags) {
  if (!opened || fcntl(opened->descriptor.get(), F_SETFL, flags) != 0) return std::nullopt;
  return opened;
}

std::optional<OpenedFile> OpenBlocking(const std::string& path, int flags, bool only_regular) {
  if (only_regular) {
    struct stat expected {};
    Check(stat(path.c_str(), &expected), "stat");
    if (!S_ISREG(expected.st_mode)) return std::nullopt;
  }
  OpenedFile opened = Inspect(Descriptor(Check(open(path.c_str(), flags | O_CLOEXEC), "open")));
  if (S_ISBLK(opened.facts.mode)) {
    opened.facts.size_bytes = BlockDeviceSize(opened.descriptor.get());
    opened.facts.device_block_bytes = BlockDeviceBlockSize(opened.descriptor.get());
  }
  return opened;
}

OpenedFile Inspect(Descriptor descriptor) {
  const int fd = descriptor.get();
  ExtendedStatus status{};
  if (const int error = ReadStatus(fd, false, status); error != 0) Fail(error, "fstat");
  FileFacts facts = FactsOf(status, fd);
  if (!S_ISREG(facts.mode)) return {std::move(descriptor), facts};
  // A remote file system answers statfs only by asking its server, so a mount that cannot be mistaken is asked once.
  const bool has_unique_mount = (status.mask & kUniqueMountMask) != 0;
  if (has_unique_mount) facts.file_system = KnownMounts::Get().Find(facts);
  if (struct statfs file_system{}; facts.file_system == 0 && fstatfs(fd, &file_system) == 0) {
    facts.file_system = static_cast<uint32_t>(file_system.f_type);
    KnownMounts::Get().Learn(facts, has_unique_mount);
  }
  return {std::move(descriptor), facts};
}

}  // namespace qpair
