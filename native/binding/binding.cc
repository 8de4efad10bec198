#include "binding/binding.h"

#include <climits>
#include <cmath>
#include <cstring>
#include <utility>

namespace qpair::binding {
namespace {

const Part* parts = nullptr;

class Work final : public Napi::AsyncWorker {
 public:
  Work(Napi::Env env, std::function<double()> work, std::function<Napi::Value(Napi::Env)> finish)
      : AsyncWorker(env, "qpair"), work_(std::move(work)), finish_(std::move(finish)), deferred_(env) {}

  Napi::Promise promise() const { return deferred_.Promise(); }

 private:
  void Execute() override {
    try {
      result_ = work_();
    } catch (const std::system_error& error) {
      errno_ = error.code().value();
      SetError(error.what());
    }
  }
  void OnOK() override { deferred_.Resolve(finish_ ? finish_(Env()) : Napi::Number::New(Env(), result_)); }
  void OnError(const Napi::Error& error) override {
    deferred_.Reject(ToError(Env(), errno_, error.Message().c_str()).Value());
  }

  std::function<double()> work_;
  std::function<Napi::Value(Napi::Env)> finish_;
  Napi::Promise::Deferred deferred_;
  double result_ = 0;
  int errno_ = EINVAL;
};

double ToDouble(Napi::Value value) {
  if (!value.IsNumber()) Fail(EINVAL, "expected a number");
  return value.As<Napi::Number>().DoubleValue();
}

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  for (const Part* part = parts; part != nullptr; part = part->next) part->exporter(env, exports);
  return exports;
}

}  // namespace

Part::Part(Exporter exporter) noexcept : exporter(exporter), next(std::exchange(parts, this)) {}

Napi::Error ToError(Napi::Env env, int error, const char* message) {
  Napi::Error result = Napi::Error::New(env, message);
  result.Set("errno", Napi::Number::New(env, error));
  return result;
}

uint64_t ToInteger(Napi::Value value, uint64_t max) {
  const double number = ToDouble(value);
  if (!(number >= 0 && number <= static_cast<double>(max)) || std::floor(number) != number) {
    Fail(EINVAL, "expected a whole number within range");
  }
  return static_cast<uint64_t>(number);
}

uint32_t ToUint32(Napi::Value value) { return static_cast<uint32_t>(ToInteger(value, UINT32_MAX)); }

int ToDescriptor(Napi::Value value) { return static_cast<int>(ToInteger(value, INT_MAX)); }

bool ToBool(Napi::Value value) {
  if (!value.IsBoolean()) Fail(EINVAL, "expected a boolean");
  return value.As<Napi::Boolean>().Value();
}

int64_t ToTime(Napi::Value value) { return TimeFromDouble(ToDouble(value)); }

std::span<std::byte> ToBytes(Napi::Value value) {
  // Napi::TypedArray cannot give the address of a view on shared memory.
  napi_typedarray_type type{};
  size_t length = 0;
  void* data = nullptr;
  if (napi_get_typedarray_info(value.Env(), value, &type, &length, &data, nullptr, nullptr) != napi_ok) {
    Fail(EINVAL, "expected a typed array");
  }
  return {static_cast<std::byte*>(data), type == napi_uint8_array ? length : value.As<Napi::TypedArray>().ByteLength()};
}

std::span<int32_t> ToInt32s(Napi::Value value) {
  const std::span<std::byte> bytes = ToBytes(value);
  if (value.As<Napi::TypedArray>().TypedArrayType() != napi_int32_array) Fail(EINVAL, "not an Int32Array");
  return {reinterpret_cast<int32_t*>(bytes.data()), bytes.size() / sizeof(int32_t)};
}

Napi::ArrayBuffer ShareMemory(Napi::Env env, std::span<std::byte> bytes, std::shared_ptr<void> owner) {
  using Hold = std::shared_ptr<std::shared_ptr<void>>;
  const Hold hold = std::make_shared<std::shared_ptr<void>>(std::move(owner));
  const auto finalize = [](auto /*env*/, void* /*data*/, void* hint) { delete static_cast<Hold*>(hint); };
  auto* hint = new Hold(hold);
  napi_value buffer = nullptr;
  if (napi_create_external_arraybuffer(env, bytes.data(), bytes.size(), finalize, hint, &buffer) != napi_ok) {
    // The call fails when, for example, a worker is being terminated. Node may or may not run the finalizer then, so
    // `hint` cannot be deleted here. Emptying it releases the owner in either case.
    hold->reset();
    throw Napi::Error::New(env);
  }
  return {env, buffer};
}

Napi::Promise RunAsync(Napi::Env env, std::function<double()> work, std::function<Napi::Value(Napi::Env)> finish) {
  // It deletes itself once it has settled the promise.
  auto* worker = new Work(env, std::move(work), std::move(finish));
  worker->Queue();
  return worker->promise();
}

NODE_API_MODULE(qpair, Init)

}  // namespace qpair::binding
