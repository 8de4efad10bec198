#include <memory>
#include <string>
#include <utility>

#include "binding/binding.h"
#include "vfio/barrier.h"
#include "vfio/controller.h"
#include "vfio/queue_pair.h"

// The other side of lib/backends/vfio/native.ts, which says what each call means.
namespace qpair::binding {
namespace {

using vfio::Controller;
using vfio::QueuePair;

// One disk's hold on a controller. A worker that is terminated lets go of the controller and of its lock.
class Session {
 public:
  Session() = default;
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session() { Unlock(); }

  // Only this runs on the thread pool.
  void Open(const std::string& pci_address) {
    opened_ = Controller::Open(pci_address);
    ready_ = true;
  }
  std::shared_ptr<Controller> Release() {
    Unlock();
    return ready_.exchange(false) ? std::move(opened_) : nullptr;
  }

  const std::shared_ptr<Controller>& controller() const {
    if (!ready_) Fail(EBADF, "the controller is not open");
    return opened_;
  }
  bool TryLock() {
    if (locked_ || !controller()->TryLock()) return false;
    return locked_ = true;
  }
  void Unlock() {
    if (std::exchange(locked_, false)) opened_->Unlock();
  }

 private:
  std::shared_ptr<Controller> opened_;
  std::atomic<bool> ready_{false};
  bool locked_ = false;
};

Napi::Number ToNumber(const Napi::CallbackInfo& info, uint64_t value) {
  return Napi::Number::New(info.Env(), static_cast<double>(value));
}

vfio::QueuePairOptions ToQueuePairOptions(Napi::Value value) {
  const auto options = value.ToObject();
  const auto number = [&](const char* name) { return ToUint32(options.Get(name)); };
  return {.depth = number("depth"),
          .namespace_id = number("namespaceId"),
          .block_shift = number("blockShift"),
          .max_transfer_bytes = number("maxTransferBytes"),
          .can_deallocate = ToBool(options.Get("canDeallocate")),
          .has_loud_lane = ToBool(options.Get("hasLoudRing")),
          .has_quiet_lane = ToBool(options.Get("hasQuietRing")),
          .queue_count = number("queueCount"),
          .min_queue_entries = number("minQueueEntries"),
          .max_queue_entries = number("maxQueueEntries"),
          .doorbell_stride_bytes = number("doorbellStrideBytes"),
          .timeout_ns = ToTime(options.Get("timeoutNs"))};
}

Napi::Array DescribeRings(Napi::Env env, const QueuePair& pair) {
  auto rings = Napi::Array::New(env);
  for (const auto& lane : pair.lanes()) {
    auto ring = Napi::Object::New(env);
    ring.Set("id", lane->ring.shape().id);
    ring.Set("submissionEntries", lane->ring.shape().submission_entries);
    ring.Set("completionEntries", lane->ring.shape().completion_entries);
    ring.Set("submissionAddress", static_cast<double>(lane->ring.submission_address()));
    ring.Set("completionAddress", static_cast<double>(lane->ring.completion_address()));
    if (const auto vector = pair.vector(); vector && lane == pair.lanes().front()) ring.Set("vector", *vector);
    rings.Set(rings.Length(), ring);
  }
  return rings;
}

Napi::Object CreateQueuePair(const Session& session, const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  const vfio::QueuePairOptions options = ToQueuePairOptions(info[0]);
  auto pair = std::make_unique<QueuePair>(session.controller(), options);
  auto result = Napi::Object::New(env);
  result.Set("rings", DescribeRings(env, *pair));
  result.Set("alarm", ShareMemory(env, std::as_writable_bytes(std::span(pair->alarm_ns().get(), 1)), pair->alarm_ns()));
  result.Set("handle", WrapQueue(env, std::move(pair)));
  return result;
}

Napi::Object ShareAdmin(const Session& session, Napi::Env env) {
  const Controller& controller = *session.controller();
  auto result = Napi::Object::New(env);
  result.Set("address", static_cast<double>(controller.admin().address()));
  result.Set("memory",
             ShareMemory(env, {controller.admin().data(), Controller::kAdminBytes}, controller.admin().arena()));
  result.Set("notes", ShareMemory(env, {controller.notes()->data(), Controller::kNotesBytes}, controller.notes()));
  return result;
}

void ExportControl(Napi::Object object, const std::shared_ptr<Session>& session) {
  using Info = const Napi::CallbackInfo&;
  ExportFunction(object, "read32", [session](Info info) {
    const uint32_t value = *session->controller()->Register(ToUint32(info[0]));
    vfio::ReadBarrier();
    return ToNumber(info, value);
  });
  ExportFunction(object, "write32", [session](Info info) {
    const uint32_t value = ToUint32(info[1]);
    vfio::WriteBarrier();
    *session->controller()->Register(ToUint32(info[0])) = value;
  });
  ExportFunction(object, "pciId",
                 [session](Info info) { return ToNumber(info, session->controller()->device().id()); });
  ExportFunction(object, "vectorCount",
                 [session](Info info) { return ToNumber(info, session->controller()->device().interrupts().size()); });
  ExportFunction(object, "tryLock",
                 [session](Info info) { return Napi::Boolean::New(info.Env(), session->TryLock()); });
  ExportFunction(object, "unlock", [session](Info /*info*/) { session->Unlock(); });
  ExportFunction(object, "epoch", [session](Info info) { return ToNumber(info, session->controller()->epoch()); });
  ExportFunction(object, "renew", [session](Info info) { return ToNumber(info, session->controller()->Renew()); });
  ExportFunction(object, "failure", [session](Info info) { return ToNumber(info, session->controller()->failure()); });
  ExportFunction(object, "stop", [session](Info info) { session->controller()->Stop(ToUint32(info[0])); });
  ExportFunction(object, "abandon", [session](Info info) {
    constexpr uint64_t kMaxErrno = 4095;
    session->controller()->Abandon(std::max(1, static_cast<int>(ToInteger(info[0], kMaxErrno))));
  });
  ExportFunction(object, "recalled",
                 [session](Info info) { return Napi::Boolean::New(info.Env(), session->controller()->Recalled()); });
  ExportFunction(object, "queuePairCount",
                 [session](Info info) { return ToNumber(info, session->controller()->seats_taken()); });
  ExportFunction(object, "shareAdmin", [session](Info info) { return ShareAdmin(*session, info.Env()); });
  ExportFunction(object, "createQueuePair", [session](Info info) { return CreateQueuePair(*session, info); });
}

Napi::Object OpenSession(const Napi::CallbackInfo& info) {
  const std::string pci_address = info[0].As<Napi::String>();
  const auto session = std::make_shared<Session>();
  auto object = Napi::Object::New(info.Env());
  ExportControl(object, session);
  ExportFunction(object, "close", [session](const Napi::CallbackInfo& call) {
    return RunAsync(call.Env(), [last = std::make_shared<std::shared_ptr<Controller>>(session->Release())] {
      last->reset();
      return 0.0;
    });
  });
  object.Set("opened", RunAsync(info.Env(), [session, pci_address] {
               session->Open(pci_address);
               return 0.0;
             }));
  return object;
}

QueuePair& ToQueuePair(Napi::Value handle) { return dynamic_cast<QueuePair&>(UnwrapQueue(handle)); }

Napi::Array FindOverdue(const Napi::CallbackInfo& info) {
  auto list = Napi::Array::New(info.Env());
  for (const QueuePair::Overdue& overdue : ToQueuePair(info[0]).FindOverdue()) {
    auto item = Napi::Object::New(info.Env());
    item.Set("queueId", overdue.queue_id);
    item.Set("commandId", overdue.command_id);
    item.Set("again", overdue.again);
    list.Set(list.Length(), item);
  }
  return list;
}

void Export(Napi::Env /*env*/, Napi::Object exports) {
  ExportFunction(exports, "openVfioSession", OpenSession);
  ExportFunction(exports, "findOverdueCommands", FindOverdue);
  ExportFunction(exports, "isQueuePairSuspended", [](const Napi::CallbackInfo& info) {
    return Napi::Boolean::New(info.Env(), ToQueuePair(info[0]).suspended());
  });
  ExportFunction(exports, "resumeQueuePair", [](const Napi::CallbackInfo& info) {
    const uint32_t epoch = ToUint32(info[1]);
    ToQueuePair(info[0]).Resume(epoch);
  });
}

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
