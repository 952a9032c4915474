// A SymLA learner in JavaScript, with no dependencies. `symla export --javascript` writes this
// file and the learner's JSON:
//
//   const agent = new Agent(learner, { inputs: 4, actions: 2 });
//   const action = agent.step(observation, reward, done);  // Learns as it acts.

import { Guard } from "./guard.js";
import { FastWeights, Layer, Moments, Scaler } from "./network.js";
import { accumulate, decode, normal, tanh, times, total, zeros } from "./network.js";

export { normal };

const VOTE_GAIN = 0.25, MAX_LOG_STD = 1, REWARDS_KEPT = 200;

/** Of a state, in depth. Settings and weights never change, so they are shared. */
function copyOf(x) {
  if (typeof x !== "object" || x === null) return x;
  if (ArrayBuffer.isView(x)) return x.slice();
  if (Array.isArray(x)) return x.map(copyOf);
  const twin = Object.create(Object.getPrototypeOf(x));
  for (const key in x) twin[key] = key === "settings" || key === "weights" ? x[key] : copyOf(x[key]);
  return twin;
}

/** One lifetime of a learner. */
export class Agent {
  /** After a step: the probability of each discrete action, or a Gaussian before its tanh. */
  probabilities; mean; deviation;
  #settings; #weights; #random; #state; #guard; #action;
  #before; // What the last step began with, and was given.
  #rewards = []; #warned = 0;

  constructor(learner, { inputs, actions, continuous = false, random = Math.random, guard = true }) {
    if (learner?.format !== "symla-portable" || learner.version !== 1) {
      throw new TypeError("This needs the JSON that `symla export --javascript` wrote with it.");
    }
    if (![inputs, actions].every((size) => Number.isInteger(size) && size > 0)) {
      throw new RangeError("`inputs` and `actions` must be whole numbers of at least 1.");
    }
    this.#settings = learner.settings;
    if (continuous && learner.settings.message_size < 2) {
      throw new RangeError("This learner's messages are too short for continuous actions.");
    }
    const entries = Object.entries(learner.weights).map(([name, x]) => [name, decode(x)]);
    this.#weights = Object.fromEntries(entries);
    Object.assign(this, { inputs, actions, continuous });
    this.#random = random;
    this.#state = this.#newborn();
    this.#guard = guard ? new Guard() : null;
    this.#action = times(actions, () => 0);
  }

  get layers() {
    return this.#state.layers;
  }

  /** Grows a row of newborn cells. Observations have one more number from now on. */
  addInput() {
    this.inputs += 1;
    for (const { layers, heads } of [this.#state, ...(this.#before ? [this.#before.state] : [])]) {
      for (const part of [layers[0], ...heads]) part.addInput();
    }
  }

  /**
   * Returns an index, or continuous actions in [-1, 1]. `reward` and `done` describe the step that
   * led here, which teaches nothing without a reward. `truncated` marks a time limit, and `taken`
   * is what was done in place of the choice.
   */
  step(observation, reward = null, done = false, { truncated = false, taken = null } = {}) {
    observation = Array.from(observation, (x) => Math.fround(x ?? NaN));
    if (observation.length !== this.inputs || ![...observation, reward ?? 0].every(Number.isFinite)) {
      throw new RangeError(`This agent takes ${this.inputs} finite numbers and a finite reward.`);
    }
    if (taken !== null) this.#action = this.#encode(taken);
    let given = { observation, reward, done: +!!(done || truncated), truncated: +!!truncated };
    const last = this.#before?.given;
    const holds = reward === null && last && !given.done
      && observation.some((x, a) => x !== last.observation[a]);
    if (!last) given.reward ??= 0;
    else if (reward !== null) this.#rewards = [...this.#rewards.slice(1 - REWARDS_KEPT), reward];
    else if (holds) given.reward = this.#typicalReward();
    else given = this.#takeBack(given);

    const [state, guard] = [this.#state, this.#guard].map(copyOf);
    this.#before = { state, guard, action: this.#action, given };
    const percept = this.#guard?.screen(given) ?? given;
    const isBirth = !state.last, sensed = this.#sense(percept);
    const output = this.#settings.has_fast_weights
      ? this.#withFastWeights(sensed, percept, isBirth) : this.#throughLayers(sensed);
    if (holds && this.#settings.has_fast_weights) this.#hold(copyOf(state));
    if (percept.restarts) this.#state = this.#newborn();
    if (percept.warning) this.#warn(percept);
    const action = this.#sample(output);
    this.#action = this.#encode(action);
    return action;
  }

  #newborn() {
    const { inputs, actions } = this, s = this.#settings, w = this.#weights;
    const widths = [inputs, ...s.hidden_layers, actions];
    return {
      layers: widths.slice(1).map((width, i) => new Layer(s, w, widths[i], width, this.#random)),
      heads: times(s.heads ?? 0, (head) => new FastWeights(w, head, s.heads, inputs, actions)),
      scaler: new Scaler(s.scaling, s.scaling.center),
      changeScaler: new Scaler(s.scaling, false),
      rewards: new Moments(s.scaling, true),
      peaks: [],
      last: null,
    };
  }

  /** Undoes the last step, and returns the outcome that it was told of with the new observation. */
  #takeBack({ observation, done }) {
    const { given } = this.#before;
    ({ state: this.#state, guard: this.#guard, action: this.#action } = this.#before);
    return { ...given, observation, ...(done && !given.done && { done: 1, truncated: 1 }) };
  }

  /** The lower median of the latest. */
  #typicalReward() {
    return Float64Array.from(this.#rewards).sort()[(this.#rewards.length - 1) >> 1] ?? 0;
  }

  /** Goes back to what had been learned `before`, and keeps what has just been seen. */
  #hold(before) {
    const { layers, heads, last } = this.#state;
    layers[0].cell = before.layers[0].cell;
    before.heads.forEach((head, index) => head.asked(heads[index].query));
    this.#state = { ...before, layers, last };
  }

  /** Once, and once more if a restart comes later. */
  #warn({ warning, restarts }) {
    const level = restarts ? 2 : 1;
    if (level <= this.#warned) return;
    this.#warned = level;
    console.warn(`symla: a value lies far from all others. ${warning}. If such values are real, `
      + "make the agent with `guard: false`.");
  }

  #sense({ observation, reward, done }) {
    const s = this.#settings, state = this.#state, { last } = state;
    const continues = last ? 1 - done : 0;
    const asMessage = (x) => [x, ...zeros(s.link_size - 1)];
    const [seen, felt] = state.scaler.apply(observation, reward);
    const below = seen.map(asMessage), signals = s.sees_done ? [felt, done] : [felt];
    if (s.sees_changes) {
      const [changes, change] = state.changeScaler.apply(
        observation.map((x, a) => continues * (x - (last?.observation[a] ?? x))),
        last?.continues ? reward - last.reward : 0,
      );
      changes.forEach((x, a) => below[a].push(x));
      signals.push(change);
    }
    state.last = { observation, reward, continues };
    const mean = total(this.#action) / this.actions, centers = s.center_actions && !this.continuous;
    const above = this.#action.map((x) => asMessage(centers ? 2 * (x - mean) : x));
    return { below, above, signals };
  }

  #throughLayers({ below, above, signals }) {
    const link = (message) => [...message.slice(0, this.#settings.link_size), 0];
    this.layers.forEach((layer, index) => {
      layer.step(below, this.layers[index + 1]?.backward.map(link) ?? above, signals);
      below = layer.forward.map(link);
    });
    return this.layers.at(-1).forward;
  }

  #withFastWeights({ below, above, signals }, { observation, reward, done, truncated }, isBirth) {
    const [layer] = this.layers, w = this.#weights, fade = 1 - 1 / this.#settings.scaling.window;
    const { heads, rewards, peaks } = this.#state;
    observation.forEach((x, a) => (peaks[a] = Math.max(Math.abs(x), fade * (peaks[a] ?? 0))));
    observation.forEach((x, a) => below[a].push(x / Math.max(peaks[a], 1e-30)));
    this.#action.forEach((x, b) => above[b].push(x * x));
    const standardised = isBirth ? 0 : rewards.normalize([reward])[0];
    const youth = (1 + rewards.count) ** -0.5;
    signals.push(standardised, truncated, youth, this.inputs ** -0.5, +this.continuous);

    const reads = heads.map((head) => head.ask(below, layer.backward));
    const best = reads.map((read) => Math.max(...read));
    const own = above.map((x, b) => [...x, ...reads.map((read) => tanh(read[b]))]);
    const gaps = (b) => reads.map((read, head) => tanh(read[b] - best[head]));
    layer.step(below, own.map((x, b) => [...x, ...gaps(b)]), signals);

    const means = reads.map((read) => total(read) / this.actions);
    const shared = [...signals, ...[...best, ...means].map((x) => (1 - done) * x), 1];
    const features = layer.forward.map((message, b) => [...message, ...own[b], ...shared]);
    const hidden = features.map((x) => accumulate(zeros(w.output.length), x, w.hidden).map(tanh));
    const written = features.map((x, b) => [...x, ...hidden[b]]);
    const votes = heads.map((head) => head.write(written));
    return layer.forward.map(([first, second], b) => {
      const vote = VOTE_GAIN * total(votes.map((own) => own[b]));
      return accumulate([first + vote, second], hidden[b], w.output);
    });
  }

  #sample(output) {
    const { logit_gain, gaussian_gain } = this.#settings;
    if (this.continuous) {
      this.mean = output.map((x) => gaussian_gain * x[0]);
      this.deviation = output.map((x) => Math.exp(Math.min(gaussian_gain * x[1], MAX_LOG_STD)));
      return this.mean.map((mean, b) => Math.tanh(mean + this.deviation[b] * normal(this.#random)));
    }
    const top = output.reduce((most, x) => Math.max(most, x[0]), -Infinity);
    const weights = output.map((x) => Math.exp(logit_gain * (x[0] - top))), sum = total(weights);
    this.probabilities = weights.map((weight) => weight / sum);
    let luck = this.#random();
    const chosen = this.probabilities.findIndex((probability) => (luck -= probability) < 0);
    return chosen < 0 ? weights.indexOf(1) : chosen;
  }

  #encode(action) {
    const isValid = this.continuous
      ? action.length === this.actions && Array.from(action).every((x) => Math.abs(x) <= 1)
      : Number.isInteger(action) && action >= 0 && action < this.actions;
    if (!isValid) throw new RangeError(`${action} is not one of this agent's actions.`);
    return this.continuous ? Array.from(action) : times(this.actions, (b) => +(b === action));
  }
}
