// One step of a SymLA layer for many lifetimes, with no dependency on XLA.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace symla {

using Size = std::int64_t;

struct Layer {
  Size inputs, outputs;
  Size hidden;  // A multiple of the variant's lanes; the caller pads it.
  Size message, link, signals, ticks;
  bool average, refresh;
};

// Lifetimes that share one set of weights. The first four arrays are updated in place.
struct Lives {
  Size count;
  float *hidden, *cell;       // [count, inputs, outputs, hidden]
  float *forward, *backward;  // [count, outputs, message], [count, inputs, message]
  const float *below, *above; // [count, inputs, link], [count, outputs, link]
  const float* signals;       // [count, signals]

  Lives Slice(const Layer& layer, Size first, Size length) const {
    const Size rows = first * layer.inputs, columns = first * layer.outputs;
    const Size units = rows * layer.outputs * layer.hidden;
    return {length, hidden + units, cell + units,
            forward + columns * layer.message, backward + rows * layer.message,
            below + rows * layer.link, above + columns * layer.link,
            signals + first * layer.signals};
  }
};

// Where each matrix starts in the weights, in floats. packing.py writes this layout.
struct Layout {
  Size row_depth, column_depth, column, recurrent, forward, backward, total;

  Layout(const Layer& layer, Size lanes) {
    const Size gates = 4 * layer.hidden;
    const Size messenger = (layer.hidden + 1) * ((layer.message + lanes - 1) / lanes * lanes);
    row_depth = layer.message + layer.link;
    column_depth = row_depth + layer.signals + 1;  // The last row is the bias.
    column = row_depth * gates;
    recurrent = column + column_depth * gates;
    forward = recurrent + layer.hidden * gates;
    backward = forward + messenger;
    total = backward + messenger;
  }
};

// step.inc is compiled once for each instruction set. kRows is how many cells share a weight
// load: as many as keep their 4 * kRows accumulators in registers.
namespace portable {
#ifndef SYMLA_PORTABLE_LANES  // Lets any processor test the indexing of wider vectors.
#define SYMLA_PORTABLE_LANES 4
#endif
constexpr int kLanes = SYMLA_PORTABLE_LANES, kRows = 3;
using Vec = float __attribute__((vector_size(4 * kLanes), aligned(4), may_alias));
inline Vec Clamp(Vec x, Vec low, Vec high) { return x < low ? low : (x > high ? high : x); }
#include "step.inc"
}  // namespace portable

#if defined(__x86_64__)
#define SYMLA_PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define SYMLA_BEGIN_TARGET(features) \
  SYMLA_PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define SYMLA_END_TARGET SYMLA_PRAGMA(clang attribute pop)
#else
#define SYMLA_BEGIN_TARGET(features) SYMLA_PRAGMA(GCC push_options) SYMLA_PRAGMA(GCC target(features))
#define SYMLA_END_TARGET SYMLA_PRAGMA(GCC pop_options)
#endif

// In both, x is the second operand because that is the one returned when it is NaN.
SYMLA_BEGIN_TARGET("avx2,fma")
namespace avx2 {
constexpr int kLanes = 8, kRows = 3;
using Vec = float __attribute__((vector_size(32), aligned(4), may_alias));
inline Vec Clamp(Vec x, Vec low, Vec high) { return _mm256_min_ps(high, _mm256_max_ps(low, x)); }
#include "step.inc"
}  // namespace avx2
SYMLA_END_TARGET

SYMLA_BEGIN_TARGET("avx512f,avx2,fma")
namespace avx512 {
constexpr int kLanes = 16, kRows = 4;
using Vec = float __attribute__((vector_size(64), aligned(4), may_alias));
inline Vec Clamp(Vec x, Vec low, Vec high) { return _mm512_min_ps(high, _mm512_max_ps(low, x)); }
#include "step.inc"
}  // namespace avx512
SYMLA_END_TARGET
#endif

struct Variant {
  const char* name;
  int lanes;
  void (*step)(const Layer&, const float* weights, const Lives&);
  float (*multiply_adds)(Size rounds);
};

// The variants that this processor can run, fastest first.
inline const std::vector<Variant>& Variants() {
  static const std::vector<Variant> variants = [] {
    std::vector<Variant> found;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f"))
      found.push_back({"avx512", avx512::kLanes, avx512::Step, avx512::MultiplyAdds});
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
      found.push_back({"avx2", avx2::kLanes, avx2::Step, avx2::MultiplyAdds});
#endif
    found.push_back({"portable", portable::kLanes, portable::Step, portable::MultiplyAdds});
    return found;
  }();
  return variants;
}

}  // namespace symla
