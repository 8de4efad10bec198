#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "file/file_table.h"

namespace qpair {

// These three mirror lib/fs/queue/call.ts, which says what they mean.
enum class CallKind : uint32_t { kOpen, kReadFile, kWriteFile, kClose, kStat, kTruncate };
enum class CallStep : uint32_t { kOpen, kStat, kRead, kWrite, kSync, kTruncate, kClose };
struct CallBlock {
  double kind;
  double file;
  double flags;
  double mode;
  double path_bytes;
  double size_bytes;
  double sync;
  double step;
  double fd;
  double dev;
  double mount;
  double file_system;
  double is_local;
  double reserved;
  std::array<int64_t, 18> status;
};
static_assert(sizeof(CallBlock) == 256);

// A request that opens, closes or describes a file, or that does all of a small readFile or writeFile. Its buffer holds
// a CallBlock, then the path, and then the data. A queue makes it in place if that cannot block, and otherwise on the
// pool. Only Perform() is called from another thread than the queue's.
class FileCall {
 public:
  // Copies the arguments, and throws if they are malformed.
  FileCall(const Request& request, FileTable& files);
  FileCall(const FileCall&) = delete;
  FileCall& operator=(const FileCall&) = delete;
  ~FileCall();

  // Returns what Perform() would, or nothing if the call is yet to be made. It reads a file only while `may_read` is
  // set, and clears that if the data is not cached.
  std::optional<int32_t> TryInPlace(bool& may_read);
  // Returns a count of bytes, or minus an errno.
  int32_t Perform() noexcept;
  // Adds an opened file to the table, hands the results to JavaScript, and returns the request's result.
  int32_t Conclude(int32_t result) noexcept;

  // The number by which the pool keeps one drive from taking all of its threads.
  uint64_t drive() const { return drive_; }
  // See `PoolJob`. A truncation joins its file's writes. Writes to one path keep their order, unless they sync, and so
  // gain from overlapping.
  uint64_t line() const {
    if (kind_ == CallKind::kTruncate) return reinterpret_cast<uintptr_t>(&entry_->file);
    return kind_ == CallKind::kWriteFile && block_.sync == 0 ? std::hash<std::string>{}(path_) | 1 : 0;
  }

 private:
  Descriptor Open();
  bool Fits(const FileFacts& facts) const;
  std::optional<int32_t> OpenInPlace(bool& may_read);
  int32_t ReadFile();
  void WriteFile();
  void Close(Descriptor descriptor);
  bool Stat(bool from_cache);

  FileTable& files_;
  std::byte* const memory_;
  CallBlock block_{};
  CallKind kind_;
  CallStep step_ = CallStep::kOpen;
  int flags_ = 0;
  mode_t mode_ = 0;
  uint64_t size_bytes_ = 0;
  uint64_t drive_;
  std::string path_;
  std::span<std::byte> data_;
  // The file that it describes or truncates, which cannot be closed meanwhile.
  FileEntry* entry_ = nullptr;
  std::unique_ptr<FileEntry> closing_;
  std::optional<OpenedFile> opened_;
};

}  // namespace qpair
