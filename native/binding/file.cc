#include <cstring>
#include <future>

#include "binding/binding.h"
#include "file/file_queue.h"
#include "system/priority.h"

// `FileCalls` in lib/backends/file/calls.ts.
namespace qpair::binding {
namespace {

using Call = const Napi::CallbackInfo&;
using Files = std::shared_ptr<FileTable>;

constexpr uint64_t kLargestShift = 30;
constexpr uint64_t kMaxNiceSteps = 40;

Napi::Value Add(Napi::Env env, FileTable& files, std::optional<OpenedFile>& opened) {
  return Napi::Number::New(env, opened ? static_cast<double>(files.Add(std::move(*opened)).id) : -1);
}

int ToOpenFlags(Napi::Value write, Napi::Value direct) {
  return (ToBool(write) ? O_RDWR : O_RDONLY) | (ToBool(direct) ? O_DIRECT : 0);
}

template <typename Value>
void CopyOut(Napi::Value array, const Value& value) {
  const std::span<std::byte> bytes = ToBytes(array);
  if (bytes.size() != sizeof(value)) Fail(EINVAL, "an array of the wrong size");
  std::memcpy(bytes.data(), &value, sizeof(value));
}

uring::Polling ToPolling(Napi::Value value) {
  return static_cast<uring::Polling>(ToInteger(value, static_cast<uint64_t>(uring::Polling::kHybrid)));
}

// Undefined asks for no SQ thread, null for one on any CPU, and a number for one on that CPU.
std::optional<uring::SqThread> ToSqThread(Napi::Value cpu) {
  if (cpu.IsUndefined()) return std::nullopt;
  return cpu.IsNull() ? uring::SqThread{} : uring::SqThread{ToUint32(cpu)};
}

Napi::Value OpenLater(Call call, const Files& files) {
  const auto opened = std::make_shared<std::optional<OpenedFile>>();
  const auto work = [opened, path = std::string(call[0].As<Napi::String>()), flags = ToOpenFlags(call[1], call[2]),
                     only_regular = ToBool(call[3])] {
    *opened = OpenBlocking(path, flags, only_regular);
    return 0.0;
  };
  return RunAsync(call.Env(), work, [opened, files](Napi::Env env) { return Add(env, *files, *opened); });
}

Napi::Value Close(Call call, const Files& files) {
  const bool unlock = ToBool(call[1]);
  const std::shared_ptr<FileEntry> entry = FileQueue::Withdraw(*files, ToUint32(call[0]));
  return RunAsync(call.Env(), [entry, unlock] {
    entry->file.Close(unlock);
    return 0.0;
  });
}

Napi::Value OpenQueue(Call call, const Files& files) {
  const uring::Config config{static_cast<uint32_t>(ToInteger(call[1], kMaxDepth)), ToPolling(call[2]),
                             ToUint32(call[3]), ToUint32(call[4]), ToSqThread(call[5])};
  return WrapQueue(call.Env(), std::make_unique<FileQueue>(files, ToUint32(call[0]), config));
}

void Adopt(Call call, const Files& files) {
  const FileSettings settings{static_cast<Engine>(ToInteger(call[2], static_cast<uint64_t>(Engine::kSync))),
                              ToBool(call[3]), ToBool(call[4]),
                              static_cast<uint32_t>(ToInteger(call[5], kLargestShift))};
  const DriveLimits limits{ToInteger(call[6]), static_cast<uint32_t>(ToInteger(call[7], kSharedSlots)),
                           static_cast<uint32_t>(ToInteger(call[8], kLargestShift))};
  dynamic_cast<FileQueue&>(UnwrapQueue(call[0])).Adopt(files->Get(ToUint32(call[1])), settings, limits);
}

void SetRwFlags(Call call, const Files& files) {
  FileEntry& entry = files->Get(ToUint32(call[0]));
  entry.RequireIdle();
  entry.file.rw_flags = {ToUint32(call[1]), ToUint32(call[2]), ToUint32(call[3])};
}

void Tune(Call call, const Files& files) {
  FileEntry& entry = files->Get(ToUint32(call[0]));
  entry.RequireIdle();
  entry.file.tuning = {ToBool(call[1]), ToBool(call[2]), ToBool(call[3])};
}

void Advise(Call call, const Files& files) {
  const int advice = ToBool(call[1]) ? POSIX_FADV_RANDOM : POSIX_FADV_SEQUENTIAL;
  if (const int error = posix_fadvise(files->Get(ToUint32(call[0])).file.fd(), 0, 0, advice)) {
    Fail(error, "posix_fadvise");
  }
}

void ProbeSqThread(Call call) {
  const uring::Ring ring(1, 0, ToSqThread(call[0]).value_or(uring::SqThread{}), nullptr);
}

// A trial runs on a thread that then ends, since undoing a change of priority may need a privilege.
void ChangeThread(Napi::Value is_trial, const std::function<void()>& change) {
  std::async(ToBool(is_trial) ? std::launch::async : std::launch::deferred, change).get();
}

void ChangeIoPriority(Call call) {
  const auto priority = static_cast<uint16_t>(ToInteger(call[0], UINT16_MAX));
  ChangeThread(call[1], [priority] { SetIoPriority(priority); });
}

void ChangeNice(Call call) {
  const int increment = static_cast<int>(ToInteger(call[0], kMaxNiceSteps)) * (ToBool(call[1]) ? -1 : 1);
  ChangeThread(call[2], [increment] { AddNice(increment); });
}

void ReadCounts(Call call, const Files& files) {
  const FileEntry& entry = files->Get(ToUint32(call[0]));
  const FileCounts& counts = entry.counts;
  const uint64_t pooled = entry.file.pool_requests.load(std::memory_order_relaxed);
  const uint64_t cpu_ns = entry.file.pool_cpu_ns.load(std::memory_order_relaxed);
  const auto doubles = [](auto... numbers) { return std::array{static_cast<double>(numbers)...}; };
  CopyOut(call[1], doubles(counts.wakeups, counts.system_calls + pooled, cpu_ns, pooled, counts.held,
                           counts.unregistered, counts.unpolled, counts.ringless, entry.fallbacks));
}

Napi::Value TakeFallbacks(Call call) {
  Napi::Array list = Napi::Array::New(call.Env());
  for (const uint32_t id : dynamic_cast<FileQueue&>(UnwrapQueue(call[0])).TakeFallbacks()) list.Set(list.Length(), id);
  return list;
}

void Export(Napi::Env /*env*/, Napi::Object exports) {
  // The functions and the queues of one thread hold its table, so a terminated worker's files are closed after the last
  // queue has been drained.
  const auto files = std::make_shared<FileTable>();
  const auto with_files = [&](const char* name, auto function) {
    ExportFunction(exports, name, [files, function](Call call) { return function(call, files); });
  };
  with_files("openFileNow", [](Call call, const Files& table) {
    const int flags = ToOpenFlags(call[1], call[2]);
    std::optional<OpenedFile> opened = MakeBlocking(OpenNonblocking(call[0].As<Napi::String>(), flags), flags);
    return Add(call.Env(), *table, opened);
  });
  with_files("openFileLater", OpenLater);
  with_files("readFileFacts",
             [](Call call, const Files& table) { CopyOut(call[1], table->Get(ToUint32(call[0])).file.facts()); });
  with_files("readFileCounts", ReadCounts);
  with_files("closeFile", Close);
  with_files("openFileQueue", OpenQueue);
  with_files("adoptFile", Adopt);
  with_files("setRwFlags", SetRwFlags);
  with_files("tuneFile", Tune);
  with_files("adviseFile", Advise);
  ExportFunction(exports, "probeSqThread", ProbeSqThread);
  ExportFunction(exports, "setIoPriority", ChangeIoPriority);
  ExportFunction(exports, "addNice", ChangeNice);
  ExportFunction(exports, "takeFallbacks", TakeFallbacks);
  ExportFunction(exports, "sweepRings", [](Call call) { dynamic_cast<FileQueue&>(UnwrapQueue(call[0])).Sweep(); });
  ExportFunction(exports, "probeUring",
                 [](Call call) { const uring::Ring ring(1, uring::PollingFlags(ToPolling(call[0]))); });
  ExportFunction(exports, "canRegisterBuffers",
                 [](Call call) { return Napi::Boolean::New(call.Env(), uring::BufferTable::IsAffordable()); });
}

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
