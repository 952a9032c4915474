// The layer step in terms of Vec, kLanes, kRows and Clamp, which layer.h defines.

#define SYMLA_INLINE inline __attribute__((always_inline))
#define SYMLA_EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); ++i)

using Bits = std::uint32_t __attribute__((vector_size(4 * kLanes)));
constexpr Size kTile = 12;  // Cells in flight; their gates stay in the first-level cache.

SYMLA_INLINE Vec* Vecs(float* floats) { return reinterpret_cast<Vec*>(floats); }
SYMLA_INLINE const Vec* Vecs(const float* floats) { return reinterpret_cast<const Vec*>(floats); }

// x -> 1 + 2^x, to a relative 3e-6. With the weights scaled by -log2(e), this is the denominator
// d of sigmoid = 1 / d, and with twice that scale, of tanh = (2 - d) / d.
template <int N>
SYMLA_INLINE void Denominators(Vec* x) {
  constexpr float kRound = 12582912.f + 127.f;  // Leaves round(x) + the exponent bias in low bits.
  Vec rounded[N], power[N];
  SYMLA_EACH(i, N) x[i] = Clamp(x[i], Vec{} - 28.f, Vec{} + 28.f);
  SYMLA_EACH(i, N) rounded[i] = x[i] + kRound;
  SYMLA_EACH(i, N) x[i] -= rounded[i] - kRound;
  SYMLA_EACH(i, N) power[i] = 9.58285e-3f * x[i] + 5.590643e-2f;
  SYMLA_EACH(i, N) power[i] = power[i] * x[i] + 0.24024099f;
  SYMLA_EACH(i, N) power[i] = power[i] * x[i] + 0.69312419f;
  SYMLA_EACH(i, N) power[i] = power[i] * x[i] + 1.f;
  SYMLA_EACH(i, N) x[i] = power[i] * (Vec)((Bits)rounded[i] << 23) + 1.f;
}

// out[row] = x[row] @ weights. For gates, out[row] = Denominators(first + x @ weights + second).
struct Product {
  const float* x;
  Size depth;
  float* out;
  Size out_stride;
  const float *const *first = nullptr, *const *second = nullptr;  // By row; for gates only.
};

// One panel of Width vectors, Rows rows at a time, and then what is left with fewer.
template <int Width, int Rows, bool Gates>
SYMLA_INLINE void MultiplyPanel(const Product& p, const Vec* weights, Size offset, Size row, Size end) {
  for (; row + Rows <= end; row += Rows) {
    Vec sum[Rows][Width] = {};
    if constexpr (Gates) {
      SYMLA_EACH(r, Rows) SYMLA_EACH(v, Width) sum[r][v] = Vecs(p.first[row + r] + offset)[v];
    }
    const float* x = p.x + row * p.depth;
    _Pragma("GCC unroll 4") for (Size k = 0; k < p.depth; ++k) {
      SYMLA_EACH(v, Width) SYMLA_EACH(r, Rows) sum[r][v] += x[r * p.depth + k] * weights[k * Width + v];
    }
    if constexpr (Gates) {
      SYMLA_EACH(r, Rows) SYMLA_EACH(v, Width) sum[r][v] += Vecs(p.second[row + r] + offset)[v];
    }
    SYMLA_EACH(r, Rows) {
      if constexpr (Gates) Denominators<Width>(sum[r]);
      SYMLA_EACH(v, Width) Vecs(p.out + (row + r) * p.out_stride + offset)[v] = sum[r][v];
    }
  }
  if constexpr (Rows > 1) MultiplyPanel<Width, Rows / 2, Gates>(p, weights, offset, row, end);
}

template <int Width, int Rows, bool Gates = false>
SYMLA_INLINE void Multiply(const Product p, const float* weights, Size rows) {
  for (Size offset = 0; offset < p.out_stride; offset += Width * kLanes)
    MultiplyPanel<Width, Rows, Gates>(p, Vecs(weights + offset * p.depth), offset, 0, rows);
}

// The LSTM update of `count` vectors of units from their gates' denominators, with two divisions
// instead of five. Short passes over independent vectors keep the processor's pipelines full.
inline void UpdateUnits(const Vec* gates, Vec* hidden, Vec* cell, Size count) {
  for (Size n = 0; n < count; ++n) {
    const Vec input = gates[4 * n], candidate = gates[4 * n + 1], forget = gates[4 * n + 2];
    const Vec both = input * candidate;
    cell[n] = (cell[n] * both + (2.f - candidate) * forget) / (both * forget);
  }
  constexpr float kTanhScale = -2.88539008f;
  Size n = 0;
  for (; n + 4 <= count; n += 4) {
    Vec d[4];
    SYMLA_EACH(i, 4) d[i] = cell[n + i] * kTanhScale;
    Denominators<4>(d);
    SYMLA_EACH(i, 4) hidden[n + i] = d[i];
  }
  for (; n < count; ++n) {
    Vec d[1] = {cell[n] * kTanhScale};
    Denominators<1>(d);
    hidden[n] = d[0];
  }
  for (n = 0; n < count; ++n) hidden[n] = (2.f - hidden[n]) / (hidden[n] * gates[4 * n + 3]);
}

SYMLA_INLINE float* Append(float* to, const float* from, Size count) {
  Size i = 0;
  for (; i + 4 <= count; i += 4) std::memcpy(to + i, from + i, 16);
  for (; i < count; ++i) to[i] = from[i];
  return to + count;
}

// A cell's input projection is a row term plus a column term: A + B products, not A * B.
inline void Project(const Layer& l, const Layout& at, const float* weights, const Lives& lives,
                    float* work, float* row_terms, float* column_terms) {
  const Size rows = lives.count * l.inputs, columns = lives.count * l.outputs;
  float* next = work;
  for (Size a = 0; a < rows; ++a) {
    next = Append(next, lives.backward + a * l.message, l.message);
    next = Append(next, lives.below + a * l.link, l.link);
  }
  Multiply<4, kRows>({work, at.row_depth, row_terms, 4 * l.hidden}, weights, rows);
  next = work;
  for (Size life = 0, b = 0; life < lives.count; ++life) {
    for (; b < (life + 1) * l.outputs; ++b) {
      next = Append(next, lives.forward + b * l.message, l.message);
      next = Append(next, lives.above + b * l.link, l.link);
      next = Append(next, lives.signals + life * l.signals, l.signals);
      *next++ = 1.f;
    }
  }
  Multiply<4, kRows>({work, at.column_depth, column_terms, 4 * l.hidden}, weights + at.column, columns);
}

// Not inlined, so that its inner loop has the registers to itself.
__attribute__((noinline))
inline void Tick(const Layer& l, const float* recurrent, const Lives& lives, Size ticks,
                 float* gates, const float* row_terms, const float* column_terms) {
  const Size cells = lives.count * l.inputs * l.outputs, width = 4 * l.hidden;
  const float *row_of[kTile], *column_of[kTile];
  for (Size first = 0, a = 0, b = 0; first < cells; first += kTile) {
    const Size count = std::min(kTile, cells - first);
    for (Size n = 0; n < count; ++n) {
      row_of[n] = row_terms, column_of[n] = column_terms + b * width;
      if (++b < l.outputs) continue;
      b = 0, row_terms += width;
      if (++a == l.inputs) a = 0, column_terms += l.outputs * width;
    }
    float *hidden = lives.hidden + first * l.hidden, *cell = lives.cell + first * l.hidden;
    for (Size tick = 0; tick < ticks; ++tick) {
      Multiply<4, kRows, true>({hidden, l.hidden, gates, width, row_of, column_of}, recurrent, count);
      UpdateUnits(Vecs(gates), Vecs(hidden), Vecs(cell), count * l.hidden / kLanes);
    }
  }
}

// Messages are linear in the hidden states, so pool first and project after. Each of a life's
// `senders` pools `pooled` cells; the strides count cells.
inline void Send(const Layer& l, const float* weights, const Lives& lives, Size senders,
                 Size sender_stride, Size pooled, Size pool_stride, float* work, float* messages) {
  const Size count = lives.count * senders, vectors = l.hidden / kLanes, depth = l.hidden + 1;
  const Size padded = (l.message + kLanes - 1) / kLanes * kLanes;
  const float scale = l.average ? 1.f / pooled : 1.f;
  float* next = work;
  for (Size life = 0; life < lives.count; ++life) {
    for (Size s = 0; s < senders; ++s, next += depth) {
      const Vec* cells = Vecs(lives.hidden) + (life * senders * pooled + s * sender_stride) * vectors;
      for (Size v = 0; v < vectors; ++v) {
        Vec sum = cells[v];
        for (Size n = 1; n < pooled; ++n) sum += cells[n * pool_stride * vectors + v];
        Vecs(next)[v] = sum * scale;
      }
      next[l.hidden] = l.average ? 1.f : pooled;  // Multiplies the bias.
    }
  }
  Multiply<1, 8>({work, depth, next, padded}, weights, count);
  for (Size n = 0; n < count; ++n) Append(messages + n * l.message, next + n * padded, l.message);
}

inline void Step(const Layer& l, const float* weights, const Lives& all) {
  const Layout at(l, kLanes);
  const Size width = 4 * l.hidden;
  // Small layers go several lives at a time, so that the tiles are full.
  const Size chunk = std::min(all.count, std::max<Size>(1, 2 * kTile / (l.inputs * l.outputs)));
  const Size rows = chunk * l.inputs, columns = chunk * l.outputs;
  const Size work_size = std::max(
      kTile * width, std::max(rows, columns) * (at.column_depth + l.hidden + kLanes));
  static thread_local std::vector<float> scratch;
  scratch.resize((rows + columns) * width + work_size + 16);
  float* row_terms = scratch.data() + (-reinterpret_cast<std::uintptr_t>(scratch.data()) % 64) / 4;
  float *column_terms = row_terms + rows * width, *work = column_terms + columns * width;

  const Size rounds = l.refresh ? l.ticks : 1;
  for (Size first = 0; first < all.count; first += chunk) {
    const Lives lives = all.Slice(l, first, std::min(chunk, all.count - first));
    for (Size round = 0; round < rounds; ++round) {
      Project(l, at, weights, lives, work, row_terms, column_terms);
      Tick(l, weights + at.recurrent, lives, l.ticks / rounds, work, row_terms, column_terms);
      Send(l, weights + at.forward, lives, l.outputs, 1, l.inputs, l.outputs, work, lives.forward);
      Send(l, weights + at.backward, lives, l.inputs, l.outputs, l.outputs, 1, work, lives.backward);
    }
  }
}

// 12 * kLanes independent multiply-adds a round: timing it gives the processor's peak.
inline float MultiplyAdds(Size rounds) {
  Vec sum[12], total = {};
  SYMLA_EACH(i, 12) sum[i] = Vec{} + float(rounds + i);
  for (Size n = 0; n < rounds; ++n) SYMLA_EACH(i, 12) sum[i] = sum[i] * 0.999f + 0.5f;
  SYMLA_EACH(i, 12) total += sum[i];
  return total[0];
}
