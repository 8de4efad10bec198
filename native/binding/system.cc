#include <fcntl.h>
#include <sched.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cstring>
#include <vector>

#include "binding/binding.h"
#include "system/device.h"

// `System` in lib/base/system.ts, and `FileCalls` in lib/backends/file/calls.ts.
namespace qpair::binding {
namespace {

using Call = const Napi::CallbackInfo&;

template <typename Number>
Napi::Value ToValue(Call call, Number number) {
  return Napi::Number::New(call.Env(), static_cast<double>(number));
}

void WaitForDescriptors(Call call) {
  const std::span<std::byte> bytes = ToBytes(call[0]);
  std::vector<pollfd> fds(bytes.size() / sizeof(int), {-1, POLLIN, 0});
  for (size_t index = 0; index < fds.size(); index++) {
    std::memcpy(&fds[index].fd, &bytes[index * sizeof(int)], sizeof(int));
  }
  WaitReadable(fds, ToTime(call[1]));
}

Napi::Value ThreadUsage(Call call) {
  rusage usage{};
  Check(getrusage(RUSAGE_THREAD, &usage), "getrusage");
  const auto ns = [](timeval time) { return time.tv_sec * kNsPerSecond + time.tv_usec * 1000; };
  Napi::Object result = Napi::Object::New(call.Env());
  result.Set("cpuNs", ToValue(call, ReadClockNs(CLOCK_THREAD_CPUTIME_ID)));
  result.Set("userNs", ToValue(call, ns(usage.ru_utime)));
  result.Set("systemNs", ToValue(call, ns(usage.ru_stime)));
  result.Set("voluntarySwitches", ToValue(call, usage.ru_nvcsw));
  result.Set("involuntarySwitches", ToValue(call, usage.ru_nivcsw));
  result.Set("minorFaults", ToValue(call, usage.ru_minflt));
  result.Set("majorFaults", ToValue(call, usage.ru_majflt));
  return result;
}

Napi::Value GetAffinity(Call call) {
  cpu_set_t cpus;
  Check(sched_getaffinity(0, sizeof(cpus), &cpus), "sched_getaffinity");
  Napi::Array list = Napi::Array::New(call.Env());
  for (uint32_t cpu = 0; cpu < CPU_SETSIZE; cpu++) {
    if (CPU_ISSET(cpu, &cpus)) list.Set(list.Length(), cpu);
  }
  return list;
}

void SetAffinity(Call call) {
  const auto list = call[0].As<Napi::Array>();
  cpu_set_t cpus;
  CPU_ZERO(&cpus);
  for (uint32_t index = 0; index < list.Length(); index++) CPU_SET(ToInteger(list.Get(index), CPU_SETSIZE - 1), &cpus);
  Check(sched_setaffinity(0, sizeof(cpus), &cpus), "sched_setaffinity");
}

void DropCache(Call call) {
  if (const int error = posix_fadvise(ToDescriptor(call[0]), 0, 0, POSIX_FADV_DONTNEED)) Fail(error, "posix_fadvise");
}

Napi::Value NextHole(Call call) {
  const int fd = ToDescriptor(call[0]);
  const off_t hole = lseek(fd, static_cast<off_t>(ToInteger(call[1])), SEEK_HOLE);
  return ToValue(call, hole >= 0 ? hole : Check(lseek(fd, 0, SEEK_END), "lseek"));
}

Napi::Value FileSizeLimit(Call call) {
  rlimit limit{};
  Check(getrlimit(RLIMIT_FSIZE, &limit), "getrlimit");
  return ToValue(call, limit.rlim_cur);
}

void Export(Napi::Env /*env*/, Napi::Object exports) {
  exports.Set("clockOriginSeconds", static_cast<double>(ClockOriginSeconds()));
  exports.Set("pageBytes", static_cast<double>(sysconf(_SC_PAGESIZE)));
  ExportFunction(exports, "fileSizeLimit", FileSizeLimit);
  ExportFunction(exports, "nowNs", [](Call call) { return ToValue(call, NowNs()); });
  ExportFunction(exports, "sleepUntil", [](Call call) { SleepUntil(ToTime(call[0])); });
  ExportFunction(exports, "waitReadable", WaitForDescriptors);
  ExportFunction(exports, "threadUsage", ThreadUsage);
  ExportFunction(exports, "threadId", [](Call call) { return ToValue(call, syscall(SYS_gettid)); });
  ExportFunction(exports, "getAffinity", GetAffinity);
  ExportFunction(exports, "setAffinity", SetAffinity);
  ExportFunction(exports, "dropCache", DropCache);
  ExportFunction(exports, "nextHole", NextHole);
  ExportFunction(exports, "reserve", [](Call call) {
    const auto position = static_cast<off_t>(ToInteger(call[1]));
    const auto length = static_cast<off_t>(ToInteger(call[2]));
    Check(fallocate(ToDescriptor(call[0]), FALLOC_FL_KEEP_SIZE, position, length), "fallocate");
  });
  ExportFunction(exports, "exitNow", [](Call call) { _exit(static_cast<int>(ToInteger(call[0], 255))); });

  ExportFunction(exports, "deviceSize",
                 [](Call call) { return ToValue(call, BlockDeviceSize(ToDescriptor(call[0]))); });
  ExportFunction(exports, "lock", [](Call call) {
    Check(flock(ToDescriptor(call[0]), (ToBool(call[1]) ? LOCK_EX : LOCK_SH) | LOCK_NB), "flock");
  });
}

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
