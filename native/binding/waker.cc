#include <sys/timerfd.h>
#include <uv.h>

#include "binding/binding.h"
#include "system/descriptor.h"

namespace qpair::binding {
namespace {

// `Waker` in lib/base/system.ts. libuv closes a handle on a later turn, so this outlives its JavaScript object:
// it holds itself until then, and holds up the teardown of its environment with an asynchronous cleanup hook.
class Waker {
 public:
  static std::shared_ptr<Waker> Create(Napi::Env env, Napi::Function callback) {
    std::shared_ptr<Waker> waker(new Waker(env, callback));
    const auto clean_up = [](napi_async_cleanup_hook_handle /*hook*/, void* self) {
      static_cast<Waker*>(self)->Close();
    };
    if (napi_add_async_cleanup_hook(env, clean_up, waker.get(), &waker->hook_) != napi_ok) throw Napi::Error::New(env);
    waker->self_ = waker;
    return waker;
  }

  void Arm(int fd, int64_t until_ns) {
    if (closing_) Fail(EBADF, "the waker is closed");
    if (fd >= 0 && fd != watched_fd_) {
      // With a copy of its own, the handle stays valid whenever the queue closes the descriptor.
      Replace(readable_, Descriptor::Duplicate(fd));
      watched_fd_ = fd;
    }
    if (until_ns != kNever && timer_ == nullptr) {
      Replace(timer_, Descriptor(Check(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK), "timerfd_create")));
    }
    SetTimer(until_ns);
    Listen(readable_, fd >= 0);
    Listen(timer_, until_ns != kNever);
  }

  void Close() {
    if (std::exchange(closing_, true)) return;
    Retire(readable_);
    Retire(timer_);
    if (watches_ == 0) Finish();
  }

 private:
  struct Watch {
    uv_poll_t poll;
    Descriptor fd;
    Waker* owner;
    bool wanted;
  };

  Waker(Napi::Env env, Napi::Function callback)
      : env_(env),
        callback_(Napi::Persistent(callback)),
        context_(std::make_unique<Napi::AsyncContext>(env, "qpair")) {}

  static uv_handle_t* HandleOf(Watch* watch) { return reinterpret_cast<uv_handle_t*>(&watch->poll); }

  void Replace(Watch*& watch, Descriptor fd) {
    uv_loop_t* loop = nullptr;
    if (napi_get_uv_event_loop(env_, &loop) != napi_ok) throw Napi::Error::New(env_);
    auto made = std::make_unique<Watch>(Watch{{}, std::move(fd), this, false});
    if (const int error = uv_poll_init(loop, &made->poll, made->fd.get()); error != 0) Fail(-error, "uv_poll_init");
    made->poll.data = made.get();
    Retire(watch);
    watch = made.release();
    watches_++;
  }

  static void Retire(Watch*& watch) {
    if (watch == nullptr) return;
    uv_close(HandleOf(std::exchange(watch, nullptr)), [](uv_handle_t* handle) {
      Waker* owner = static_cast<Watch*>(handle->data)->owner;
      delete static_cast<Watch*>(handle->data);
      if (--owner->watches_ == 0) owner->Finish();
    });
  }

  // A watch that is not wanted stays in the loop's epoll set until it fires, which saves two system calls a sleep.
  static void Listen(Watch* watch, bool wanted) {
    if (watch == nullptr) return;
    watch->wanted = wanted;
    if (!wanted) {
      uv_unref(HandleOf(watch));
      return;
    }
    uv_ref(HandleOf(watch));
    if (uv_is_active(HandleOf(watch)) == 0) uv_poll_start(&watch->poll, UV_READABLE, OnReadable);
  }

  // timerfd_settime() also resets the count of expirations, so the timerfd never has to be read to clear it.
  void SetTimer(int64_t until_ns) {
    if (until_ns == timer_ns_) return;
    itimerspec setting{};
    if (until_ns != kNever) setting.it_value = AbsoluteTimespec(std::max<int64_t>(until_ns, 1));
    Check(timerfd_settime(timer_->fd.get(), TFD_TIMER_ABSTIME, &setting, nullptr), "timerfd_settime");
    timer_ns_ = until_ns;
  }

  static void OnReadable(uv_poll_t* poll, int /*status*/, int /*events*/) {
    const auto* watch = static_cast<Watch*>(poll->data);
    if (watch->wanted) {
      watch->owner->Call();
    } else {
      uv_poll_stop(poll);
    }
  }

  // It throws nothing, as libuv is below it on the stack. Each call here may fail while a worker is terminated.
  void Call() {
    const auto alive = self_;
    napi_handle_scope scope = nullptr;
    if (napi_open_handle_scope(env_, &scope) != napi_ok) return;
    napi_value receiver = nullptr;
    napi_value callback = nullptr;
    napi_value error = nullptr;
    napi_get_global(env_, &receiver);
    napi_get_reference_value(env_, callback_, &callback);
    if (napi_make_callback(env_, *context_, receiver, callback, 0, nullptr, nullptr) != napi_ok) {
      napi_get_and_clear_last_exception(env_, &error);
      napi_fatal_exception(env_, error);
    }
    napi_close_handle_scope(env_, scope);
  }

  void Finish() {
    const auto last = std::move(self_);
    callback_.Reset();
    context_.reset();
    napi_remove_async_cleanup_hook(hook_);
  }

  Napi::Env env_;
  Napi::FunctionReference callback_;
  std::unique_ptr<Napi::AsyncContext> context_;
  napi_async_cleanup_hook_handle hook_ = nullptr;
  std::shared_ptr<Waker> self_;
  Watch* readable_ = nullptr;
  Watch* timer_ = nullptr;
  // The number of watches whose handles libuv has not yet closed. The waker must stay alive until it is 0.
  int watches_ = 0;
  int watched_fd_ = -1;
  int64_t timer_ns_ = kNever;
  bool closing_ = false;
};

Napi::Value Construct(const Napi::CallbackInfo& info) {
  if (!info[0].IsFunction()) Fail(EINVAL, "expected a function");
  const auto waker = Waker::Create(info.Env(), info[0].As<Napi::Function>());
  Napi::Object object = Napi::Object::New(info.Env());
  ExportFunction(object, "arm", [waker](const Napi::CallbackInfo& call) {
    waker->Arm(call[0].As<Napi::Number>().Int32Value(), ToTime(call[1]));
  });
  ExportFunction(object, "disarm", [waker](const Napi::CallbackInfo& /*call*/) { waker->Arm(-1, kNever); });
  ExportFunction(object, "close", [waker](const Napi::CallbackInfo& /*call*/) { waker->Close(); });
  return object;
}

void Export(Napi::Env /*env*/, Napi::Object exports) { ExportFunction(exports, "Waker", Construct); }

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
