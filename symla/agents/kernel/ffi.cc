// The XLA FFI handler around layer.h, and the few plain C functions that library.py calls.
#include "layer.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace symla {
namespace {

using In = ffi::Buffer<ffi::F32>;
using Out = ffi::ResultBuffer<ffi::F32>;

// XLA normally gives a result the buffer of the operand that it aliases.
float* InPlace(const In& operand, Out& result) {
  if (operand.typed_data() != result->typed_data())
    std::memcpy(result->typed_data(), operand.typed_data(), operand.size_bytes());
  return result->typed_data();
}

// All operands have the same leading batch dimensions, except that the weights may have size 1
// in any of them.
ffi::Error StepLayer(In weights, In hidden, In cell, In forward, In backward, In below, In above,
                     In signals, Out new_hidden, Out new_cell, Out new_forward, Out new_backward,
                     std::string_view name, Size ticks, bool average, bool refresh) {
  const auto variant = std::find_if(Variants().begin(), Variants().end(),
                                    [&](const Variant& v) { return name == v.name; });
  if (variant == Variants().end())
    return ffi::Error::InvalidArgument("this processor cannot run the requested kernel variant");

  const auto shape = hidden.dimensions(), weight_shape = weights.dimensions();
  const Size rank = shape.size() - 3;
  const Layer layer{shape[rank], shape[rank + 1], shape[rank + 2], forward.dimensions().back(),
                    below.dimensions().back(), signals.dimensions().back(), ticks, average, refresh};
  const Size weight_count = Layout(layer, variant->lanes).total;
  if (layer.hidden % variant->lanes != 0 || weight_shape.back() != weight_count)
    return ffi::Error::InvalidArgument("the weights were packed for other sizes");

  Size count = 1;
  for (Size d = 0; d < rank; ++d) count *= shape[d];
  const Lives lives{count, InPlace(hidden, new_hidden), InPlace(cell, new_cell),
                    InPlace(forward, new_forward), InPlace(backward, new_backward),
                    below.typed_data(), above.typed_data(), signals.typed_data()};

  Size outer = rank, sharing = 1;  // Neighbouring lives with the same weights go together.
  while (outer > 0 && weight_shape[outer - 1] == 1) sharing *= shape[--outer];
  for (Size first = 0; first < count; first += sharing) {
    Size offset = 0, stride = weight_count, index = first / sharing;
    for (Size d = outer - 1; d >= 0; index /= shape[d], stride *= weight_shape[d], --d)
      if (weight_shape[d] > 1) offset += index % shape[d] * stride;
    variant->step(layer, weights.typed_data() + offset, lives.Slice(layer, first, sharing));
  }
  return ffi::Error::Success();
}

}  // namespace
}  // namespace symla

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    symla_step_layer, symla::StepLayer,
    ffi::Ffi::Bind()
        .Arg<symla::In>().Arg<symla::In>().Arg<symla::In>().Arg<symla::In>()
        .Arg<symla::In>().Arg<symla::In>().Arg<symla::In>().Arg<symla::In>()
        .Ret<symla::In>().Ret<symla::In>().Ret<symla::In>().Ret<symla::In>()
        .Attr<std::string_view>("variant").Attr<std::int64_t>("ticks")
        .Attr<bool>("average").Attr<bool>("refresh"));

extern "C" {
int symla_ffi_version() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }
int symla_variant_count() { return symla::Variants().size(); }
const char* symla_variant_name(int index) { return symla::Variants()[index].name; }
int symla_variant_lanes(int index) { return symla::Variants()[index].lanes; }
float symla_multiply_adds(int rounds) { return symla::Variants()[0].multiply_adds(rounds); }
}
#pragma GCC visibility pop
