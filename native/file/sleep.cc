// The ways in which a FileQueue puts its thread to sleep until requests complete.
#include "file/file_queue.h"

namespace qpair {
namespace {

// How many submissions may wait in the same system call after each ordinary sleep.
constexpr uint32_t kJointWaits = 16;
// A held request may be waiting for quiet ones, whose completions wake nobody.
constexpr int64_t kHeldLookNs = 1'000'000;

}  // namespace

// Has the coming submission wait in the same system call, if the thread would only go on to sleep in the loud ring. The
// kernel does not say whether such a call slept. So it is used only a few times after a sleep has shown that the file's
// requests do not complete at once.
void FileQueue::WaitInSubmission(const Wait& wait) {
  FileEntry* entry = files_->Find(wait.file);
  if (entry == nullptr || entry->queue != this || entry->joint_waits == 0) return;
  if (entry->At(Place::kLoudRing) != in_flight()) return;
  if (!rings_.At(Place::kLoudRing).WaitInSubmission(std::min(wait.loud, in_flight()))) return;
  entry->joint_waits--;
  wakeups_++;
}

void FileQueue::Sleep(const Wait& wait) {
  FileEntry* entry = files_->Find(wait.file);
  if (entry != nullptr && entry->queue == this && SleepInEngine(wait, *entry)) return;
  pollfd readable{PrepareSleep(wait), POLLIN, 0};
  if (readable.fd == kReady) return;
  WaitReadable({&readable, 1}, holding_.empty() ? wait.until_ns : std::min(wait.until_ns, NowNs() + kHeldLookNs));
  wakeups_++;
  system_calls_++;
}

// Sleeping in the ring or the context that has all of a file's requests saves the system calls of the eventfd. Returns
// false if they are not in one. It counts only on that file's requests, since another's may never complete.
bool FileQueue::SleepInEngine(const Wait& wait, FileEntry& entry) {
  const uint32_t loud = entry.At(Place::kLoudRing);
  const uint32_t polled = entry.At(Place::kPolledRing);
  const uint32_t quiet = entry.At(Place::kQuietRing);
  const bool forever = wait.until_ns == kNever;
  const auto quiet_count = [&] { return std::clamp(wait.count, 1U, entry.in_flight); };
  if (entry.in_flight == 0) {
    if (forever) return true;
    SleepUntil(wait.until_ns);
    system_calls_++;
  } else if (entry.At(Place::kLoudAio) == entry.in_flight) {
    aio_->Wait(std::min(wait.loud, entry.in_flight), wait.until_ns);
  } else if (entry.At(Place::kQuietAio) == entry.in_flight && (wait.count > 0 || forever)) {
    aio_->Wait(quiet_count(), wait.until_ns);
  } else if (loud + quiet + polled != entry.in_flight) {
    return false;
  } else if (loud > 0) {
    rings_.At(Place::kLoudRing).Wait(std::min(wait.loud, loud), wait.until_ns);
    if (entry.settings.direct) entry.joint_waits = kJointWaits;
  } else if (polled == 0 && (wait.count > 0 || forever)) {
    rings_.At(Place::kQuietRing).Wait(quiet_count(), wait.until_ns);
  } else if (forever) {
    return true;
  } else {
    SleepUntil(wait.until_ns);
    system_calls_++;
  }
  wakeups_++;
  return true;
}

int FileQueue::PrepareSleep(const Wait& wait) {
  const bool in_aio = aio_ && aio_->in_flight() > 0;
  if (rings_.loud_in_flight() == 0 && pool_.in_flight() == 0 && !in_aio) return kNoDescriptor;
  ClearEvent(event_.get());
  system_calls_++;
  if (pool_.in_flight() > 0) {
    Wait own = wait;
    FileEntry* entry = files_->Find(wait.file);
    own.loud = entry == nullptr ? 1 : std::clamp(entry->At(Place::kPool), 1U, wait.loud);
    if (!pool_.Arm(own)) return kReady;
  }
  return rings_.EnableSignal() && !(in_aio && aio_->has_completion()) ? event_.get() : kReady;
}

}  // namespace qpair
