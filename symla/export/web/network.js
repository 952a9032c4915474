// The parts of the network. They follow symla/agents/symla/. A matrix is an array of rows.

const LARGEST_TARGET = 8, RATE_BIAS = -2, DECAY_BIAS = -7;

export const zeros = (length) => new Float64Array(length);
export const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const sigmoid = (x) => 1 / (1 + Math.exp(-x));
export const tanh = (x) => 2 * sigmoid(2 * x) - 1; // Faster than Math.tanh.
export const total = (values) => values.reduce((sum, x) => sum + x, 0);
const dot = (x, y) => x.reduce((sum, value, index) => sum + value * y[index], 0);

/** Adds `vector` times `matrix` to `sums`. */
export function accumulate(sums, vector, matrix) {
  for (let i = 0; i < matrix.length; i++) {
    const row = matrix[i], x = vector[i];
    if (x !== 0) for (let j = 0; j < row.length; j++) sums[j] += x * row[j];
  }
  return sums;
}

/** A standard normal number, from a source of uniform ones. */
export function normal(random) {
  return Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
}

export function decode({ shape, float32 }) {
  const bytes = new DataView(Uint8Array.from(atob(float32), (c) => c.charCodeAt(0)).buffer);
  const width = shape.at(-1);
  const row = (i) => zeros(width).map((_, j) => bytes.getFloat32(4 * (i * width + j), true));
  return shape.length === 1 ? row(0) : times(shape[0], row);
}

/** Standardises values by their statistics in this life. */
export class Moments {
  constructor({ window, clip }, center) {
    Object.assign(this, { window, clip, center, count: 0, means: [], variances: [] });
  }

  normalize(values) {
    this.count = Math.min(this.count + 1, this.window);
    return values.map((x, i) => {
      // An input that joins later is taken to have had a variance of 1.
      const before = this.means[i] ?? 0, old = this.variances[i] ?? (this.count > 1 ? 1 : 0);
      const mean = (this.means[i] = this.center ? before + (x - before) / this.count : 0);
      const variance = (this.variances[i] = old + ((x - before) * (x - mean) - old) / this.count);
      const epsilon = variance > 1e-36 ? Math.min(1e-4 * variance, 1e-12) : 1e-12;
      return Math.max(-this.clip, Math.min(this.clip, (x - mean) / Math.sqrt(variance + epsilon)));
    });
  }
}

export class Scaler {
  constructor(settings, center) {
    this.settings = settings;
    this.observations = new Moments(settings, center);
    this.rewards = new Moments(settings, center && settings.center_rewards);
  }

  apply(observation, reward) {
    const s = this.settings;
    return [
      (s.normalize_observations ? this.observations.normalize(observation) : observation)
        .map((x) => s.observation_gain * x),
      s.reward_gain * (s.normalize_rewards ? this.rewards.normalize([reward])[0] : reward),
    ];
  }
}

/** A grid of LSTMs: `hidden[input][output]` is one cell's state. */
export class Layer {
  constructor(settings, weights, inputs, outputs, random) {
    Object.assign(this, { settings, weights, random, hidden: [], cell: [], backward: [] });
    this.forward = times(outputs, () => zeros(weights.from_forward.length));
    times(inputs, () => this.addInput());
  }

  addInput() {
    const { has_random_start, initial_state_scale, hidden_size } = this.settings;
    const start = () => (has_random_start ? initial_state_scale * normal(this.random) : 0);
    for (const grid of [this.hidden, this.cell]) {
      grid.push(this.forward.map(() => zeros(hidden_size).map(start)));
    }
    this.backward.push(zeros(this.weights.from_backward.length));
  }

  step(below, above, signals) {
    const { weights: w, settings: { micro_ticks, refresh_messages, hidden_size: n } } = this;
    const shared = accumulate(w.bias.slice(), signals, w.from_signals), gates = zeros(4 * n);
    let rows, columns;
    for (let tick = 0; tick < micro_ticks; tick++) {
      if (tick === 0 || refresh_messages) {
        rows = this.backward.map((message, a) =>
          accumulate(accumulate(zeros(4 * n), message, w.from_backward), below[a], w.from_below));
        columns = this.forward.map((message, b) =>
          accumulate(accumulate(shared.slice(), message, w.from_forward), above[b], w.from_above));
      }
      rows.forEach((row, a) => columns.forEach((column, b) => {
        const hidden = this.hidden[a][b], cell = this.cell[a][b];
        for (let j = 0; j < 4 * n; j++) gates[j] = row[j] + column[j];
        accumulate(gates, hidden, w.from_hidden);
        for (let j = 0; j < n; j++) {
          cell[j] = sigmoid(gates[2 * n + j]) * cell[j] + sigmoid(gates[j]) * tanh(gates[n + j]);
          hidden[j] = sigmoid(gates[3 * n + j]) * tanh(cell[j]);
        }
      }));
      if (tick === micro_ticks - 1 || refresh_messages) {
        this.forward = columns.map((_, b) => this.send("to_forward", this.hidden.map((x) => x[b])));
        this.backward = this.hidden.map((cells) => this.send("to_backward", cells));
      }
    }
  }

  send(name, cells) {
    const mean = accumulate(zeros(cells[0].length), cells.map(() => 1 / cells.length), cells);
    const { [`${name}/bias`]: bias, [`${name}/kernel`]: kernel } = this.weights;
    const gain = this.settings.pooling === "mean" ? 1 : cells.length;
    return accumulate(bias.slice(), mean, kernel).map((x) => gain * x);
  }
}

/** One head of DeltaSymLA's linear memories. The first entry of a query is its constant. */
export class FastWeights {
  constructor(weights, head, heads, inputs, outputs) {
    [this.asking, this.attending, [this.constant]] =
      ["query", "attention", "constant"].map((name) => weights[`fast/${name}`][head]);
    this.terms = times(4, (term) => weights["fast/terms"][term * heads + head]);
    this.memory = times(outputs, () => times(inputs + 1, () => 0));
    this.lastQuery = times(inputs + 1, () => 0);
    this.lastRead = times(outputs, () => 0);
  }

  addInput() {
    for (const row of [...this.memory, this.lastQuery]) row.push(0);
  }

  ask(below, backward) {
    const query = [this.constant, ...below.map((features, a) =>
      dot(this.asking, features) * (1 + tanh(dot(this.attending, backward[a]))))];
    const length = Math.sqrt(1 + dot(query, query));
    this.query = query.map((x) => x / length);
    return this.memory.map((row) => dot(row, this.query));
  }

  /** Takes over a query, and writes nothing. */
  asked(query) {
    this.lastQuery = query;
    this.lastRead = this.memory.map((row) => dot(row, query));
  }

  /** Returns a vote for each output. */
  write(features) {
    const votes = this.memory.map((row, b) => {
      const [target, rate, decay, trust] = this.terms.map((term) => dot(term, features[b]));
      const error = LARGEST_TARGET * tanh(target / LARGEST_TARGET) - this.lastRead[b];
      const change = sigmoid(rate + RATE_BIAS) * error, keep = sigmoid(-decay - DECAY_BIAS);
      this.lastQuery.forEach((x, a) => (row[a] = keep * row[a] + change * x));
      this.lastRead[b] = dot(row, this.query);
      return trust * this.lastRead[b];
    });
    this.lastQuery = this.query;
    return votes;
  }
}
