#include <unordered_set>

#include "binding/binding.h"
#include "queue/null_queue.h"

namespace qpair::binding {
namespace {

constexpr napi_type_tag kHandleTag{0x7170616972207175, 0x8d1f4c0be3a95276};

class Handle;
thread_local std::unordered_set<Handle*> handles;

// Owns a queue for JavaScript. Node runs every finalizer as it tears down a worker, so a queue is always drained
// before its memory goes.
class Handle {
 public:
  explicit Handle(std::unique_ptr<Queue> queue) : queue_(std::move(queue)) { handles.insert(this); }
  Handle(const Handle&) = delete;
  Handle& operator=(const Handle&) = delete;
  ~Handle() { Close(); }

  Queue& queue() const {
    if (!queue_) Fail(EBADF, "the queue is closed");
    return *queue_;
  }

  void Close() {
    if (!queue_) return;
    handles.erase(this);
    queue_->Drain();
    queue_.reset();
  }

 private:
  std::unique_ptr<Queue> queue_;
};

void Export(Napi::Env /*env*/, Napi::Object exports) {
  ExportFunction(exports, "openNull", [](const Napi::CallbackInfo& info) {
    return WrapQueue(info.Env(), std::make_unique<NullQueue>(ToUint32(info[0])));
  });
}

const Part kPart(Export);

}  // namespace

Napi::Object WrapQueue(Napi::Env env, std::unique_ptr<Queue> queue) {
  const auto memory = queue->table().memory;
  // Each function holds the handle itself, which spares the hot call a check of its receiver.
  const auto handle = std::make_shared<Handle>(std::move(queue));
  Napi::Object object = Napi::Object::New(env);
  object.Set("table", ShareMemory(env, {memory->data(), memory->size()}, memory));
  ExportFunction(object, "enter", [handle](const Napi::CallbackInfo& /*info*/) { handle->queue().Enter(); });
  ExportFunction(object, "arm", [handle](const Napi::CallbackInfo& info) {
    return Napi::Number::New(info.Env(), handle->queue().Arm());
  });
  ExportFunction(object, "counters", [handle](const Napi::CallbackInfo& info) {
    Napi::Object counters = Napi::Object::New(info.Env());
    for (const auto& [name, value] : handle->queue().ReadCounters()) counters.Set(name, value);
    return counters;
  });
  ExportFunction(object, "close", [handle](const Napi::CallbackInfo& /*info*/) { handle->Close(); });

  auto* held = new std::shared_ptr<Handle>(handle);
  const auto finalize = [](auto /*env*/, void* data, void* /*hint*/) {
    delete static_cast<std::shared_ptr<Handle>*>(data);
  };
  if (napi_wrap(env, object, held, finalize, nullptr, nullptr) != napi_ok) {
    delete held;
    throw Napi::Error::New(env);
  }
  object.TypeTag(&kHandleTag);
  return object;
}

Queue& UnwrapQueue(Napi::Value handle) {
  void* held = nullptr;
  if (!handle.IsObject() || !handle.As<Napi::Object>().CheckTypeTag(&kHandleTag) ||
      napi_unwrap(handle.Env(), handle, &held) != napi_ok) {
    Fail(EINVAL, "expected a queue");
  }
  return (*static_cast<std::shared_ptr<Handle>*>(held))->queue();
}

void DetachFromQueues(uint32_t arena_id) {
  for (const Handle* handle : handles) handle->queue().ReleaseIdleArena(arena_id);
}

void SweepQueues() {
  for (const Handle* handle : handles) handle->queue().SweepArenas();
}

}  // namespace qpair::binding
