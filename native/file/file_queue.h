#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "aio/context.h"
#include "file/admission.h"
#include "file/call.h"
#include "file/file_table.h"
#include "threads/pool.h"
#include "uring/rings.h"

namespace qpair {

// Serves any number of a thread's files and block devices, each by its own engine, with one set of rings, one AIO
// context and one eventfd. A queue that polls a device, or that sends NVMe commands, is made for one file.
//
// A request that is flagged kBlocking comes from a thread that is about to wait for it, and may sleep in submission.
// Any other comes from an event loop and must not, so it is held back or given to a worker where it might.
class FileQueue final : public Queue, private uring::Listener {
 public:
  FileQueue(std::shared_ptr<FileTable> files, uint32_t slots, const uring::Config& config);

  FileQueue(const FileQueue&) = delete;
  FileQueue& operator=(const FileQueue&) = delete;
  ~FileQueue() override { files_->Forget(*this); }

  // Throws unless the file's requests can now be served in this way.
  void Adopt(FileEntry& entry, const FileSettings& settings, const DriveLimits& limits);
  // Takes a file that is about to be closed off its queue, if it has one, and out of the table.
  static std::unique_ptr<FileEntry> Withdraw(FileTable& files, uint32_t id);
  // The files that have taken a fallback since the last call.
  std::vector<uint32_t> TakeFallbacks();
  // See Ring::Sweep().
  void Sweep() { rings_.Sweep(); }

 private:
  // What the queue keeps of a request in flight.
  struct Flight {
    FileEntry* entry;
    Place place = Place::kCount;
    // Whether it is one of `serial_writes_`.
    bool serial = false;
    // Whether it asks the kernel for a priority.
    bool prioritized = false;
    // It is issued only for a request from an event loop.
    admission::Ticket ticket{};
  };

  void Stage(const Request& request) override;
  void SendStaged() override { Look(); }
  void Exchange(const Wait& wait) override;
  int PrepareSleep(const Wait& wait) override;
  void Detach(const Arena& arena) override { rings_.Detach(arena); }
  void Settle(const Wait& wait) override;
  void Note(uint32_t file, Fallback fallback) override;

  void Release(FileEntry& entry);
  void StageUnusual(Request request);
  void StageCall(const Request& request);
  void StageOnFile(const Request& request);
  void Admit(const Request& request, FileEntry& entry, bool by_worker);
  bool ReleaseHeld();
  void Send(const Request& request, FileEntry& entry, bool by_worker);
  void SendByEngine(const Request& request, FileEntry& entry, bool by_worker);
  void SendToRing(const Request& request, FileEntry& entry, bool by_worker);
  void SendToAio(const Request& request, FileEntry& entry, bool by_worker);
  void SendToPool(const Request& request, FileEntry& entry);
  void ReadCached(const Request& request, FileEntry& entry);
  void Put(uint32_t slot, Place place);
  void Lift(uint32_t slot);
  void Finish(uint32_t slot, int32_t result);
  void FinishPooled(uint32_t slot, int32_t result);
  void FinishAio(uint32_t slot, int32_t result);
  void LookAtRings();
  void Look();
  // These three and PrepareSleep() are in sleep.cc.
  void WaitInSubmission(const Wait& wait);
  void Sleep(const Wait& wait);
  bool SleepInEngine(const Wait& wait, FileEntry& entry);

  int64_t CoarseNowNs();

  const std::shared_ptr<FileTable> files_;
  const Descriptor event_;
  uring::Rings rings_;
  std::optional<aio::Context> aio_;
  PoolClient pool_;
  std::map<uint64_t, std::weak_ptr<Drive>> drives_;
  // The drives that hold requests back.
  std::vector<std::shared_ptr<Drive>> holding_;
  // These two are indexed by slot. A request is kept while AIO has it, since the pool may have to take it over.
  std::vector<Flight> flights_;
  std::vector<Request> aio_requests_;
  // By slot, the calls that the pool has.
  std::vector<std::unique_ptr<FileCall>> calls_;
  // How many buffered writes the rings have, all of them for `serial_drive_`.
  uint32_t serial_writes_ = 0;
  const Drive* serial_drive_ = nullptr;
  // When a call's read in place last missed the page cache, by the coarse clock.
  int64_t missed_ns_ = 0;
  // Cleared once the kernel has refused a priority, which takes CAP_SYS_NICE or CAP_SYS_ADMIN.
  bool may_prioritize_ = true;
  // These five describe the present call from JavaScript. The time is 0 until it is needed.
  uint64_t submission_ = 1;
  uint64_t copied_bytes_ = 0;
  int64_t coarse_now_ns_ = 0;
  bool staged_ = false;
  uint32_t last_finished_ = kNoFile;
  std::vector<uint32_t> fallen_back_;
};

}  // namespace qpair
