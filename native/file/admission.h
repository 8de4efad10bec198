#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <utility>

#include "file/file_table.h"

// Decides how a request from an event loop reaches its drive, so that the submission does not sleep. See `Drive`.
namespace qpair::admission {

// A drive that has completed nothing for this long may have its tags, or its file system's journal, tied up by others.
constexpr int64_t kStalledAfterNs = 20'000'000;
// The most requests past a drive's tags that may each take a worker.
constexpr uint32_t kMaxOverflow = 1024;
// The coarse clock may tick between two readings, by this much at most.
constexpr int64_t kMaxTickNs = 10'000'000;

enum class Verdict : uint8_t { kSend, kSendByWorker, kHold };

// What a drive has recorded of a request that it admitted.
struct Ticket {
  int64_t sent_ns = 0;
  uint32_t tags = 0;
  bool issued = false;
  bool reads = false;
  bool writes = false;
  bool syncs = false;
};

// `entry.in_flight` already counts the request. `submission` numbers the present call from JavaScript.
inline Verdict Judge(const Request& request, const FileEntry& entry, uint64_t submission) {
  Drive& drive = *entry.drive;
  if (drive.admitted == 0) drive.idle_at = submission;
  // A buffered write is made by another thread, which can sleep for a tag.
  if ((drive.held.empty() && drive.HasRoomFor(request)) || entry.IsBuffered(request, Op::kWrite)) [[likely]] {
    return Verdict::kSend;
  }
  // On a drive that was idle, a file's only request is not held, so that those of many files leave together. Nor is a
  // buffered read held behind earlier submissions, since the page cache may well have its data. These go to a worker,
  // but for a buffered read on an idle drive, which is likely to take no tag.
  const bool was_idle = drive.idle_at == submission;
  const bool may_be_cached = entry.IsBuffered(request, Op::kRead);
  if (was_idle && may_be_cached && entry.in_flight == 1) return Verdict::kSend;
  const bool passes = was_idle ? entry.in_flight == 1 && entry.settings.engine == Engine::kRing : may_be_cached;
  return passes && drive.admitted < drive.limits.tags + kMaxOverflow ? Verdict::kSendByWorker : Verdict::kHold;
}

// Whether a file may have changed since the newest read that is over was sent.
inline bool MayHaveChanged(FileEntry& entry, int64_t now_ns) {
  if (entry.writing > 0 || entry.read_ns <= entry.changed_ns) return true;
  // Only the inode knows of a blocking write, a truncation or another descriptor's write. It is asked once a tick.
  if (std::exchange(entry.asked_ns, now_ns) == now_ns) return false;
  if (const std::optional<int64_t> age_ns = entry.file.NsSinceChange()) {
    entry.changed_ns = std::max(entry.changed_ns, now_ns - *age_ns + kMaxTickNs);
  }
  return entry.read_ns <= entry.changed_ns;
}

// Whether a transfer may have to update its file's times. ext4 does that within the submitting call, and waits if a
// sync is writing the inode to the journal. The times have the grain of the coarse clock, so once one transfer of a
// tick has completed, the others of its kind change nothing. Under relatime, nor does a read once an earlier one has
// followed the last change.
inline bool MayUpdateTimes(const Request& request, FileEntry& entry, int64_t now_ns) {
  if (request.data == nullptr || entry.file.is_block_device()) return false;
  if (request.op != Op::kRead) return entry.written_ns != now_ns;
  return entry.read_ns != now_ns && MayHaveChanged(entry, now_ns);
}

inline bool IsStalled(const Drive& drive, int64_t now_ns) {
  return drive.admitted > 0 && now_ns - drive.progress_ns > kStalledAfterNs;
}

// Whether any small read could be submitted to the drive within the call, without asking what file it is for.
inline bool IsCalm(const Drive& drive, int64_t now_ns) {
  return drive.admitted == 0 || (drive.taken < drive.limits.tags && drive.syncs == 0 && !IsStalled(drive, now_ns));
}

// Whether a request that has room could still sleep in submission. It is asked before Issue().
inline bool MaySleep(const Request& request, FileEntry& entry, int64_t now_ns) {
  const Drive& drive = *entry.drive;
  return entry.settings.sleeps || IsStalled(drive, now_ns) ||
         (drive.syncs > 0 && MayUpdateTimes(request, entry, now_ns));
}

inline Ticket Issue(const Request& request, FileEntry& entry, int64_t now_ns) {
  Drive& drive = *entry.drive;
  const Ticket ticket{.sent_ns = now_ns,
                      .tags = entry.IsBuffered(request, Op::kWrite) ? 0 : drive.TagsFor(request),
                      .issued = true,
                      .reads = request.op == Op::kRead,
                      .writes = request.op == Op::kWrite,
                      .syncs = request.op == Op::kFlush || request.Has(kDurable)};
  if (drive.admitted++ == 0) drive.progress_ns = now_ns;
  drive.taken += ticket.tags;
  if (ticket.syncs) drive.syncs++;
  if (ticket.writes) entry.writing++;
  return ticket;
}

// The request is over.
inline void Return(const Ticket& ticket, FileEntry& entry, int64_t now_ns) {
  Drive& drive = *entry.drive;
  drive.admitted--;
  drive.taken -= ticket.tags;
  drive.progress_ns = now_ns;
  if (ticket.syncs) drive.syncs--;
  if (ticket.reads) entry.read_ns = std::max(entry.read_ns, ticket.sent_ns);
  if (!ticket.writes) return;
  entry.writing--;
  entry.written_ns = std::max(entry.written_ns, ticket.sent_ns);
  entry.changed_ns = std::max(entry.changed_ns, now_ns);
}

}  // namespace qpair::admission
