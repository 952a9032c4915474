// Runs every variant at awkward sizes on exactly sized buffers, for AddressSanitizer to watch.
// `make sanitize` builds and runs it.
#include <cmath>
#include <cstdio>
#include <random>
#include <thread>

#include "symla/agents/kernel/layer.h"

using symla::Size;

int main() {
  std::mt19937 random(0);
  auto among = [&](std::initializer_list<Size> sizes) { return sizes.begin()[random() % sizes.size()]; };
  auto filled = [&](Size count) {
    std::vector<float> values(count);
    for (float& value : values) value = std::uniform_real_distribution<float>(-1, 1)(random);
    return values;
  };
  for (const symla::Variant& variant : symla::Variants()) {
    for (int round = 0; round < 300; ++round) {
      const Size message = among({1, 2, 3, 8, 9, 17}), count = among({1, 2, 5, 25});
      const symla::Layer l{among({1, 2, 3, 13, 27}), among({1, 2, 5, 11}),
                           variant.lanes * among({1, 2, 3}), message, among({1, message}),
                           among({1, 2}), among({1, 2, 3}), round % 2 == 0, round % 3 == 0};
      auto weights = filled(symla::Layout(l, variant.lanes).total);
      auto hidden = filled(count * l.inputs * l.outputs * l.hidden), cell = filled(hidden.size());
      auto forward = filled(count * l.outputs * message), backward = filled(count * l.inputs * message);
      auto below = filled(count * l.inputs * l.link), above = filled(count * l.outputs * l.link);
      auto signals = filled(count * l.signals);
      // A new thread gets new scratch memory, so that an earlier, larger case hides no overrun.
      std::thread([&] {
        variant.step(l, weights.data(), {count, hidden.data(), cell.data(), forward.data(),
                                         backward.data(), below.data(), above.data(), signals.data()});
      }).join();
      for (float value : hidden)
        if (!(std::fabs(value) <= 1.0001f)) return std::printf("%s: bad state\n", variant.name), 1;
    }
    std::printf("%s (%d lanes): 300 cases clean\n", variant.name, variant.lanes);
  }
}
