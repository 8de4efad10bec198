#include "file/call.h"

#include <linux/magic.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>

#include <cstring>

#include "file/file_queue.h"
#include "file/status.h"

namespace qpair {
namespace {

constexpr double kMaxSafeInteger = 9007199254740991.0;
// No device has this number. The drive of a path is not known before it is open.
constexpr uint64_t kDriveOfPaths = uint64_t{1} << 48;

uint64_t InRange(double value, double max) {
  if (!(value >= 0 && value <= max)) Fail(EINVAL, "a malformed call");
  return static_cast<uint64_t>(value);
}

// The last close of a file that was written can start write-back, and that of a removed file frees its blocks.
bool ClosesWithoutBlocking(const FileEntry& entry) {
  ExtendedStatus status{};
  return entry.is_read_only && entry.file.facts().IsLocal() && ReadStatus(entry.file.fd(), true, status) == 0 &&
         status.links > 0;
}

}  // namespace

FileCall::FileCall(const Request& request, FileTable& files)
    : files_(files), memory_(request.data), drive_(kDriveOfPaths) {
  if (memory_ == nullptr || request.length < sizeof(block_)) Fail(EINVAL, "a malformed call");
  std::memcpy(&block_, memory_, sizeof(block_));
  kind_ = static_cast<CallKind>(InRange(block_.kind, static_cast<double>(CallKind::kTruncate)));
  size_bytes_ = InRange(block_.size_bytes, kMaxSafeInteger);
  if (kind_ <= CallKind::kWriteFile) {
    const std::span rest(memory_ + sizeof(block_), request.length - sizeof(block_));
    const size_t path_bytes = InRange(block_.path_bytes, static_cast<double>(rest.size()));
    flags_ = static_cast<int>(InRange(block_.flags, UINT32_MAX));
    mode_ = static_cast<mode_t>(InRange(block_.mode, UINT32_MAX));
    path_.assign(reinterpret_cast<const char*>(rest.data()), path_bytes);
    data_ = rest.subspan(path_bytes);
    return;
  }
  FileEntry& entry = files.Get(static_cast<uint32_t>(InRange(block_.file, UINT32_MAX)));
  drive_ = entry.file.facts().dev;
  if (kind_ == CallKind::kClose) {
    closing_ = FileQueue::Withdraw(files, entry.id);
  } else {
    entry_ = &entry;
    entry.calls++;
  }
}

FileCall::~FileCall() {
  if (entry_ != nullptr) entry_->calls--;
}

std::optional<int32_t> FileCall::TryInPlace(bool& may_read) {
  switch (kind_) {
    case CallKind::kOpen:
    case CallKind::kReadFile:
      return OpenInPlace(may_read);
    case CallKind::kClose:
      if (!ClosesWithoutBlocking(*closing_)) break;
      closing_.reset();
      return 0;
    case CallKind::kStat:
      if (!entry_->file.facts().IsLocal() || !Stat(true)) break;
      return 0;
    case CallKind::kWriteFile:
    case CallKind::kTruncate:
      break;
  }
  return std::nullopt;
}

int32_t FileCall::Perform() noexcept {
  try {
    switch (kind_) {
      case CallKind::kOpen:
        opened_ = Inspect(Open());
        break;
      case CallKind::kReadFile:
        return ReadFile();
      case CallKind::kWriteFile:
        WriteFile();
        break;
      case CallKind::kClose:
        step_ = CallStep::kClose;
        closing_->file.Close(false);
        break;
      case CallKind::kStat:
        Stat(false);
        break;
      case CallKind::kTruncate:
        step_ = CallStep::kTruncate;
        Check(ftruncate(entry_->file.fd(), static_cast<off_t>(size_bytes_)), "ftruncate");
        break;
    }
    return 0;
  } catch (const std::system_error& error) {
    return -error.code().value();
  } catch (const std::bad_alloc&) {
    return -ENOMEM;
  }
}

int32_t FileCall::Conclude(int32_t result) noexcept {
  block_.file = -1;
  block_.step = static_cast<double>(step_);
  if (opened_) {
    const FileFacts facts = opened_->facts;
    try {
      FileEntry& entry = files_.Add(std::move(*opened_));
      entry.is_read_only = (flags_ & (O_ACCMODE | O_CREAT | O_TRUNC)) == O_RDONLY;
      block_.file = entry.id;
    } catch (const std::bad_alloc&) {
      return -ENOMEM;
    }
    block_.mode = static_cast<double>(facts.mode);
    block_.size_bytes = static_cast<double>(facts.size_bytes);
    block_.fd = static_cast<double>(facts.fd);
    block_.dev = static_cast<double>(facts.dev);
    block_.mount = static_cast<double>(facts.mount);
    block_.file_system = static_cast<double>(facts.file_system);
    block_.is_local = facts.IsLocal() ? 1 : 0;
  }
  std::memcpy(memory_, &block_, sizeof(block_));
  return result;
}

Descriptor FileCall::Open() { return Descriptor(Check(open(path_.c_str(), flags_ | O_CLOEXEC, mode_), "open")); }

// A file that may not fit in the buffer is only opened.
bool FileCall::Fits(const FileFacts& facts) const {
  return S_ISREG(facts.mode) && facts.size_bytes > 0 && facts.size_bytes <= data_.size();
}

std::optional<int32_t> FileCall::OpenInPlace(bool& may_read) {
  if (flags_ != O_RDONLY && flags_ != O_RDWR) return std::nullopt;
  std::optional<OpenedFile> file = OpenNonblocking(path_, flags_);
  if (file && may_read && flags_ == O_RDONLY && Fits(file->facts)) {
    const iovec data{data_.data(), file->facts.size_bytes};
    // tmpfs has no drive to wait for, and refuses the flag.
    const long flags = file->facts.file_system == TMPFS_MAGIC ? 0 : RWF_NOWAIT;
    const long count = syscall(SYS_preadv2, file->descriptor.get(), &data, 1L, 0L, 0L, flags);
    if (count == static_cast<long>(data.iov_len)) return static_cast<int32_t>(count);
    may_read = false;
  }
  opened_ = MakeBlocking(std::move(file), flags_);
  return opened_ ? std::optional(0) : std::nullopt;
}

int32_t FileCall::ReadFile() {
  OpenedFile file = Inspect(Open());
  const size_t size_bytes = file.facts.size_bytes;
  if (!Fits(file.facts)) {
    opened_ = std::move(file);
    return 0;
  }
  step_ = CallStep::kRead;
  size_t done = 0;
  for (ssize_t count = 1; count > 0 && done < size_bytes; done += static_cast<size_t>(count)) {
    count = Check(read(file.descriptor.get(), data_.data() + done, size_bytes - done), "read");
  }
  Close(std::move(file.descriptor));
  return static_cast<int32_t>(done);
}

void FileCall::WriteFile() {
  Descriptor file = Open();
  step_ = CallStep::kWrite;
  for (std::span rest = data_; !rest.empty();) {
    rest = rest.subspan(static_cast<size_t>(Check(write(file.get(), rest.data(), rest.size()), "write")));
  }
  step_ = CallStep::kSync;
  if (block_.sync != 0) Check(fsync(file.get()), "fsync");
  Close(std::move(file));
}

void FileCall::Close(Descriptor descriptor) {
  step_ = CallStep::kClose;
  descriptor.Close();
}

// It returns false only with `from_cache`, and otherwise throws.
bool FileCall::Stat(bool from_cache) {
  step_ = CallStep::kStat;
  ExtendedStatus status{};
  if (const int error = ReadStatus(entry_->file.fd(), from_cache, status); error != 0) {
    if (from_cache) return false;
    Fail(error, "fstat");
  }
  const auto integers = [](auto... numbers) { return std::array{static_cast<int64_t>(numbers)...}; };
  block_.status =
      integers(makedev(status.dev_major, status.dev_minor), status.mode, status.links, status.uid, status.gid,
               makedev(status.rdev_major, status.rdev_minor), status.block_bytes, status.ino, status.size_bytes,
               status.blocks, status.accessed.seconds, status.accessed.ns, status.modified.seconds, status.modified.ns,
               status.changed.seconds, status.changed.ns, status.born.seconds, status.born.ns);
  return true;
}

}  // namespace qpair
