// Keeps wild readings and rewards from a learner. It follows symla/core/_guard.py.

const MARGIN = 3, CAUTION = 9, JUMPS = 8, PLAUSIBLE = 200, PLAUSIBLE_IF_DENSE = 40;
const DECAY = 31 / 32, PATIENCE = 14, YOUNG = 32, LARGEST = 1e18;

const within = (x, low, high) => Math.max(low, Math.min(high, x));

/** The past of one input, of the reward, or of the reward of a termination. */
class Channel {
  low = 0; high = 0; secondLow = 0; secondHigh = 0; last = 0; jump = 0;
  samples = 0; changes = 0; recentOutliers = 0; lastOutlier = 0;

  constructor(kind) {
    this.kind = kind;
  }

  /** Returns what to pass on, and sets `step.warning` and `step.restarts` if there is cause. */
  screen(x, name, step) {
    const { low, high, last, jump, lastOutlier } = this, isInput = this.kind === "input";
    const width = high - low, size = Math.max(Math.abs(low), Math.abs(high));
    const isSmooth = isInput && step.isInEpisode && jump > 0;
    const unit = isSmooth ? Math.min(width, JUMPS * jump) : width;
    const margin = this.margin(unit, size, this.samples, this.changes);
    const excess = Math.max(x - high, low - x), isHuge = Math.abs(x) > LARGEST;
    const isOutlier = excess > margin || isHuge;

    const isStuck = isInput && x === lastOutlier && width > 0 && excess > PLAUSIBLE * size;
    const decay = x === 0 ? 1 : DECAY; // Zero is the same at every scale.
    const recent = decay * this.recentOutliers + (isOutlier && !isStuck && !isHuge);
    const lasts = recent > Math.min(1.5 + 3 * Math.log(Math.max(excess / margin, 1)), PATIENCE);
    const multiple = this.changes > 0.8 * this.samples ? PLAUSIBLE_IF_DENSE : PLAUSIBLE;
    const isPlausible = !isInput && excess <= multiple * size;
    const recurs = Math.abs(x - lastOutlier) < excess / 2 && lastOutlier !== 0;
    const isNewStart = isInput && step.isReset && excess <= MARGIN * size;
    const isGoal = this.kind === "termination" && x > high;
    const comesAgain = (isPlausible || isGoal) && recurs;
    const isBelieved = isOutlier && !isHuge && (lasts || comesAgain || isNewStart);
    this.recentOutliers = isBelieved ? 0 : recent;
    if (!isOutlier || isBelieved) {
      this.record(x, step.isInEpisode, isBelieved);
      this.review(name, step);
      return x;
    }

    this.lastOutlier = x;
    if (!isPlausible || width > 0) step.warning ??= `${name} is ${x}, and was limited`;
    const beyond = isGoal ? PLAUSIBLE * size : (!isInput && width === 0 ? size : width) / 2;
    const limited = within(x, low - beyond, high + beyond);
    return isSmooth ? within(limited, last - jump, last + jump) : limited;
  }

  margin(width, size, samples, changes) {
    const byWidth = MARGIN * Math.exp(CAUTION / Math.max(changes, 0.5)) * width;
    const multiple = this.kind === "reward" ? MARGIN : PLAUSIBLE;
    const bySize = this.kind === "termination" || width === 0 ? multiple * size : 0;
    return samples > 1 && size > 0 ? Math.max(byWidth, bySize) : Infinity;
  }

  record(x, isInEpisode, isBelieved) {
    if (!this.samples) this.low = this.high = this.last = x;
    const above = isBelieved ? x : Math.max(x, this.low);
    const below = isBelieved ? x : Math.min(x, this.high);
    this.secondLow = this.samples > 1 ? Math.min(this.secondLow, above) : above;
    this.secondHigh = this.samples > 1 ? Math.max(this.secondHigh, below) : below;
    [this.low, this.high] = [Math.min(this.low, x), Math.max(this.high, x)];
    if (isInEpisode) this.jump = Math.max(this.jump, Math.abs(x - this.last));
    this.changes += x !== this.last;
    this.samples += 1;
    this.last = x;
  }

  review(name, step) {
    const { secondLow: low, secondHigh: high } = this;
    const width = high - low, size = Math.max(Math.abs(low), Math.abs(high));
    const reluctance = 1.5 * Math.max(step.age / YOUNG, 1);
    const margin = reluctance * this.margin(width, size, this.samples - 2, this.changes - 3);
    const under = low - this.low, over = this.high - high, excess = Math.max(under, over);
    if (excess <= margin) return;
    this.lastOutlier = under > over ? this.low : this.high;
    if (under > margin) this.low = low;
    if (over > margin) this.high = high;
    this.last = within(this.last, low, high);
    this.jump = Math.min(this.jump, width);
    step.restarts = true;
    if (width > 0 || excess > PLAUSIBLE * size) {
      step.warning = `${name} was once ${this.lastOutlier}, so learning starts again`;
    }
  }
}

export class Guard {
  inputs = []; reward = new Channel("reward"); termination = new Channel("termination");
  age = 0; wasInEpisode = false;

  /** Returns the percept to pass on, with `restarts` and perhaps a `warning`. */
  screen({ observation, reward, done, truncated }) {
    const age = this.age++, isReset = this.wasInEpisode && done > 0;
    const step = { age, isReset, isInEpisode: (this.wasInEpisode = age > 0 && !done) };
    observation = observation.map((x, a) =>
      (this.inputs[a] ??= new Channel("input")).screen(x, `Input ${a}`, step));
    const channel = isReset && !truncated ? this.termination : this.reward;
    if (age > 0 || reward !== 0) reward = channel.screen(reward, "The reward", step);
    return { observation, reward, done, truncated, restarts: step.restarts, warning: step.warning };
  }
}
