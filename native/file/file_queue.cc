#include "file/file_queue.h"

namespace qpair {
namespace {

// The kernel copies cached data within the submitting call. Past this much, workers do.
constexpr uint64_t kMaxCopiedBytes = uint64_t{4} << 20;

// Whether only a blocking system call can carry out a request to a file or a block device.
bool HasOnlyBlockingCall(const Request& request) {
  switch (request.op) {
    case Op::kTrim:
    case Op::kWriteZeroes:
      return true;
    case Op::kRead:
    case Op::kWrite:
    case Op::kFlush:
      break;
  }
  return request.Has(kCached);
}

}  // namespace

FileQueue::FileQueue(std::shared_ptr<FileTable> files, uint32_t slots, const uring::Config& config)
    : Queue(slots, config.polling == uring::Polling::kNone && config.namespace_id == 0 ? kSharedSlots : config.entries),
      files_(std::move(files)),
      event_(Descriptor::Event()),
      rings_(config, *this, *this, event_.get()),
      pool_(event_.get()) {}

void FileQueue::Adopt(FileEntry& entry, const FileSettings& settings, const DriveLimits& limits) {
  entry.RequireIdle();
  if (settings.engine == Engine::kAio && !aio_) aio_.emplace();
  std::shared_ptr<Drive> drive = drives_[limits.number].lock();
  if (!drive) {
    std::erase_if(drives_, [](const auto& each) { return each.second.expired(); });
    drives_[limits.number] = drive = std::make_shared<Drive>();
  }
  drive->limits = limits;
  if (entry.queue != nullptr) entry.queue->Release(entry);
  entry.queue = this;
  entry.fixed = {};
  entry.drive = std::move(drive);
  entry.settings = settings;
}

std::unique_ptr<FileEntry> FileQueue::Withdraw(FileTable& files, uint32_t id) {
  if (FileEntry& entry = files.Get(id); entry.queue != nullptr) entry.queue->Release(entry);
  return files.Remove(id);
}

void FileQueue::Release(FileEntry& entry) {
  entry.RequireIdle();
  rings_.Release(entry);
  entry.queue = nullptr;
}

std::vector<uint32_t> FileQueue::TakeFallbacks() {
  table().header->fallbacks = 0;
  return std::exchange(fallen_back_, {});
}

void FileQueue::Note(uint32_t file, Fallback fallback) {
  FileEntry* entry = files_->Find(file);
  if (entry == nullptr || (entry->fallbacks & static_cast<uint32_t>(fallback)) != 0) return;
  entry->fallbacks |= static_cast<uint32_t>(fallback);
  fallen_back_.push_back(file);
  table().header->fallbacks = 1;
}

void FileQueue::Stage(const Request& request) {
  if (request.Has(kCall | kAtCursor | kPriority)) [[unlikely]] {
    StageUnusual(request);
  } else {
    StageOnFile(request);
  }
}

void FileQueue::StageUnusual(Request request) {
  if (request.Has(kCall)) {
    StageCall(request);
    return;
  }
  if (request.Has(kAtCursor)) request.position = kCursor;
  const bool keeps_priority = files_->Get(table().files[request.slot]).file.tuning.keeps_priority;
  if (!may_prioritize_ || keeps_priority || request.data == nullptr) request.flags &= ~kPriority;
  StageOnFile(request);
}

void FileQueue::StageCall(const Request& request) {
  if (request.slot >= calls_.size()) calls_.resize(request.slot + 1);
  auto call = std::make_unique<FileCall>(request, *files_);
  // A read that misses the page cache starts readahead, which takes a tag that no drive counts. So that is risked only
  // once in a tick of the coarse clock, and not while a drive is in trouble. Other files are read through admission.
  const bool might_read = CoarseNowNs() != missed_ns_ && std::ranges::all_of(drives_, [this](const auto& each) {
                            const std::shared_ptr<Drive> drive = each.second.lock();
                            return !drive || admission::IsCalm(*drive, CoarseNowNs());
                          });
  bool may_read = might_read;
  const std::optional<int32_t> result = call->TryInPlace(may_read);
  if (may_read != might_read) missed_ns_ = CoarseNowNs();
  if (result) {
    Complete(request.slot, call->Conclude(*result));
    return;
  }
  pool_.Stage(request, *call);
  calls_[request.slot] = std::move(call);
}

[[gnu::always_inline]] inline void FileQueue::StageOnFile(const Request& request) {
  FileEntry& entry = files_->Get(table().files[request.slot]);
  if (entry.queue != this) Fail(EBADF, "a file of another queue");
  if (request.slot >= flights_.size()) flights_.resize(request.slot + 1);
  const Engine engine = entry.settings.engine;
  const bool blocking = request.Has(kBlocking);
  // Handing a buffered write to another thread costs several times what the write does. But an SQ thread that was asked
  // for gets every transfer.
  const bool writes_itself = blocking && entry.IsBuffered(request, Op::kWrite) && !request.Has(kDurable);
  if (engine == Engine::kSync || (writes_itself && engine != Engine::kThreads && !rings_.has_sq_thread())) {
    entry.counts.system_calls++;
    Complete(request.slot, entry.file.Perform(request));
    return;
  }
  flights_[request.slot] = {.entry = &entry, .prioritized = request.Has(kPriority)};
  entry.in_flight++;
  staged_ = true;
  Drive& drive = *entry.drive;
  if (blocking || engine == Engine::kThreads || drive.limits.tags == 0) {
    Send(request, entry, false);
    return;
  }
  if (const admission::Verdict verdict = admission::Judge(request, entry, submission_);
      verdict != admission::Verdict::kHold) {
    Admit(request, entry, verdict == admission::Verdict::kSendByWorker);
    return;
  }
  if (drive.held.empty()) holding_.push_back(entry.drive);
  drive.Hold(request);
  entry.counts.held++;
  Put(request.slot, Place::kHeld);
}

inline void FileQueue::Admit(const Request& request, FileEntry& entry, bool by_worker) {
  const int64_t now_ns = CoarseNowNs();
  by_worker = by_worker || admission::MaySleep(request, entry, now_ns);
  flights_[request.slot].ticket = admission::Issue(request, entry, now_ns);
  Send(request, entry, by_worker);
}

// Returns whether it sent any.
bool FileQueue::ReleaseHeld() {
  bool sent = false;
  for (const auto& drive : holding_) {
    while (!drive->held.empty() && drive->HasRoomFor(drive->held.front())) {
      const Request request = drive->TakeHeld();
      Lift(request.slot);
      Admit(request, *flights_[request.slot].entry, false);
      sent = true;
    }
  }
  std::erase_if(holding_, [](const auto& drive) { return drive->held.empty(); });
  return sent;
}

[[gnu::always_inline]] inline void FileQueue::Send(const Request& request, FileEntry& entry, bool by_worker) {
  if (!entry.settings.direct && request.data != nullptr) {
    copied_bytes_ += request.length;
    by_worker = by_worker || copied_bytes_ > kMaxCopiedBytes;
  }
  if (request.op == Op::kRead && !by_worker && !request.Has(kQuiet | kPriority) &&
      rings_.StageCommonRead(request, entry)) {
    Put(request.slot, Place::kLoudRing);
  } else {
    SendByEngine(request, entry, by_worker);
  }
}

void FileQueue::SendByEngine(const Request& request, FileEntry& entry, bool by_worker) {
  const Engine engine = entry.settings.engine;
  try {
    if (engine == Engine::kRing && (rings_.sends_commands() || !HasOnlyBlockingCall(request))) [[likely]] {
      SendToRing(request, entry, by_worker);
    } else if (engine == Engine::kAio && !HasOnlyBlockingCall(request)) {
      SendToAio(request, entry, by_worker);
    } else if (engine == Engine::kStandIn && !by_worker && entry.IsBuffered(request, Op::kRead)) {
      ReadCached(request, entry);
    } else {
      SendToPool(request, entry);
    }
  } catch (const std::system_error& error) {
    Finish(request.slot, -error.code().value());
  } catch (const std::bad_alloc&) {
    Finish(request.slot, -ENOMEM);
  }
}

inline void FileQueue::SendToRing(const Request& request, FileEntry& entry, bool by_worker) {
  // The kernel's workers make a file's buffered writes one at a time, and tell files apart only by a small hash. A
  // write to a healthy drive could so wait behind one to a slow drive, and therefore they serve one drive at a time.
  const bool serial = entry.IsBuffered(request, Op::kWrite);
  if (serial && serial_writes_ > 0 && serial_drive_ != entry.drive.get()) {
    SendToPool(request, entry);
    return;
  }
  const std::optional<Place> place = rings_.Choose(request, entry);
  if (!place) [[unlikely]] {
    entry.counts.ringless++;
    Note(entry.id, Fallback::kRingless);
    SendToPool(request, entry);
    return;
  }
  if (rings_.At(*place).full()) [[unlikely]] {
    LookAtRings();
  }
  // XFS would make the whole of a durable buffered write within the submitting call.
  rings_.Stage(request, entry, *place, by_worker || (serial && request.Has(kDurable)));
  Put(request.slot, *place);
  if (serial) {
    flights_[request.slot].serial = true;
    serial_writes_++;
    serial_drive_ = entry.drive.get();
  }
}

// io_submit does all that it can within the call, so a request is told not to wait, and the pool takes what would.
void FileQueue::SendToAio(const Request& request, FileEntry& entry, bool by_worker) {
  const bool may_wait = entry.always_waits && entry.settings.direct && request.Has(kBlocking);
  const bool would_wait = request.data != nullptr && (by_worker || (entry.always_waits && !may_wait));
  if (would_wait || aio_->full() || entry.IsBuffered(request, Op::kWrite)) {
    if (would_wait && entry.always_waits && entry.settings.direct) Note(entry.id, Fallback::kNoAsyncDirect);
    SendToPool(request, entry);
    return;
  }
  if (request.slot >= aio_requests_.size()) aio_requests_.resize(request.slot + 1);
  aio_requests_[request.slot] = request;
  const bool quiet = request.Has(kQuiet);
  aio_->Stage(request, entry.file, may_wait, quiet ? -1 : event_.get());
  Put(request.slot, quiet ? Place::kQuietAio : Place::kLoudAio);
}

void FileQueue::FinishAio(uint32_t slot, int32_t result) {
  const Request& request = aio_requests_[slot];
  FileEntry& entry = *flights_[slot].entry;
  // A kernel before 4.18 refuses a flush with EINVAL.
  const bool refused = result == -EAGAIN || result == -EOPNOTSUPP || (result == -EINVAL && request.data == nullptr);
  if (!refused && (!entry.IsBuffered(request, Op::kRead) || entry.file.IsCredible(request, result))) [[likely]] {
    Finish(slot, result);
    return;
  }
  if (result == -EOPNOTSUPP && request.data != nullptr) entry.always_waits = true;
  Lift(slot);
  SendToPool(request, entry);
}

void FileQueue::SendToPool(const Request& request, FileEntry& entry) {
  pool_.Stage(request, entry.file, entry.drive->limits.number);
  Put(request.slot, Place::kPool);
}

void FileQueue::ReadCached(const Request& request, FileEntry& entry) {
  if (!entry.always_waits) {
    entry.counts.system_calls++;
    const int32_t result = entry.file.ReadCached(request);
    if (result >= 0 && entry.file.IsCredible(request, result)) {
      Finish(request.slot, result);
      return;
    }
    entry.always_waits = result == -EOPNOTSUPP;
  }
  SendToPool(request, entry);
}

inline void FileQueue::Put(uint32_t slot, Place place) {
  flights_[slot].place = place;
  flights_[slot].entry->At(place)++;
}

inline void FileQueue::Lift(uint32_t slot) {
  Flight& flight = flights_[slot];
  if (flight.place != Place::kCount) flight.entry->At(std::exchange(flight.place, Place::kCount))--;
}

inline void FileQueue::Finish(uint32_t slot, int32_t result) {
  Lift(slot);
  const Flight& flight = flights_[slot];
  flight.entry->in_flight--;
  last_finished_ = flight.entry->id;
  if (flight.ticket.issued) admission::Return(flight.ticket, *flight.entry, CoarseNowNs());
  if (flight.serial) serial_writes_--;
  if (flight.prioritized && result == -EPERM) [[unlikely]] {
    // EAGAIN makes the disk submit the request again. A process can lose its privilege at any time, so no probe would
    // do.
    may_prioritize_ = false;
    result = -EAGAIN;
  }
  Complete(slot, result);
}

void FileQueue::FinishPooled(uint32_t slot, int32_t result) {
  if (slot < calls_.size() && calls_[slot]) {
    Complete(slot, std::exchange(calls_[slot], nullptr)->Conclude(result));
  } else {
    Finish(slot, result);
  }
}

void FileQueue::LookAtRings() {
  rings_.Look([this](uint32_t slot, int32_t result) { Finish(slot, result); });
}

void FileQueue::Look() {
  do {
    LookAtRings();
    if (aio_) aio_->Look([this](uint32_t slot, int32_t result) { FinishAio(slot, result); });
    if (pool_.in_flight() > 0) {
      pool_.Send();
      for (const PoolClient::Done& done : pool_.Reap()) FinishPooled(done.slot, done.result);
    }
  } while (!holding_.empty() && ReleaseHeld());
}

void FileQueue::Exchange(const Wait& wait) {
  if (wait.mode == WaitMode::kSleep && wait.until_ns == kNever) WaitInSubmission(wait);
  Look();
  if (completed() > 0) return;
  coarse_now_ns_ = 0;
  if (wait.mode == WaitMode::kPoll) {
    Spin(wait.until_ns, [this] { Look(); });
  } else if (wait.mode == WaitMode::kSleep && (wait.until_ns == kNever || wait.until_ns > NowNs())) {
    Sleep(wait);
    Look();
  }
}

// One call may serve many files. It is charged to the one that it was made for or, if it only looked, to one for which
// it found something.
void FileQueue::Settle(const Wait& wait) {
  const uint32_t found = std::exchange(last_finished_, kNoFile);
  const bool only_looked = !std::exchange(staged_, false) && wait.mode == WaitMode::kLook;
  submission_++;
  copied_bytes_ = 0;
  coarse_now_ns_ = 0;
  FileEntry* entry = files_->Find(only_looked && found != kNoFile ? found : wait.file);
  const uint64_t wakeups = std::exchange(wakeups_, 0);
  const uint64_t system_calls =
      std::exchange(system_calls_, 0) + rings_.TakeSystemCalls() + (aio_ ? aio_->TakeSystemCalls() : 0);
  if (entry == nullptr) return;
  entry->counts.wakeups += wakeups;
  entry->counts.system_calls += system_calls;
}

inline int64_t FileQueue::CoarseNowNs() {
  if (coarse_now_ns_ == 0) coarse_now_ns_ = ReadClockNs(CLOCK_MONOTONIC_COARSE);
  return coarse_now_ns_;
}

}  // namespace qpair
