// The ranges and ticks of axes.

import { number } from "./format.js";

const LEAST_EXPONENT = -16;

/** A range that is never so thin that its ticks cannot be told apart. */
export function padded(low, high, share = 0.06) {
  if (low === null || high === null) return [0, 1];
  const size = Math.max(Math.abs(low), Math.abs(high));
  const margin = high - low > 1e-9 * size + 1e-20 ? share * (high - low) : Math.max(0.05 * size, 1e-3);
  return [low - margin, high + margin];
}

export const tight = (low, high) => (low !== null && low === high ? [low, low + 1] : padded(low, high, 0));

/** A range that only ever widens, so that a height or a colour means the same from one batch to the next. */
export class SteadyRange {
  #held = null;

  /** The range, after making room for `values`. The margin spares it from widening at every batch. */
  covering(values) {
    const [low, high] = extremes(values);
    if (low === null) return this.#held ?? [0, 1];
    const [heldLow, heldHigh] = this.#held ?? [Infinity, -Infinity];
    const [wideLow, wideHigh] = padded(Math.min(low, heldLow), Math.max(high, heldHigh), 0.1);
    const range = [low < heldLow ? wideLow : heldLow, high > heldHigh ? wideHigh : heldHigh];
    // A flat field has no size of its own, and the one made up for it must not be held.
    if (low < high) this.#held = range;
    return range;
  }

  reset() {
    this.#held = null;
  }
}

/** The least and the greatest of the values that are not null; both null if there is none. */
export function extremes(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value === null) continue;
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low <= high ? [low, high] : [null, null];
}

/** Every band and error bar reaches this many standard deviations to each side. */
export const DEVIATIONS = 2;

/** The upper and the lower edge of the band about `means`, where `stdAt(index)` is their deviation. */
export const bandEdges = (means, stdAt) =>
  [DEVIATIONS, -DEVIATIONS].map((side) =>
    means.map((mean, at) => (mean === null || stdAt(at) === null ? null : mean + side * stdAt(at))),
  );

export const linearTicks = { values: (_, ticks) => ticks.map((tick) => number(tick, 10)) };

/** Log axes carry exponents on a linear scale. Zero has none, and leaves a gap. */
export const exponent = (value) => (value > 0 ? Math.max(Math.log10(value), LEAST_EXPONENT) : null);

export function wholeDecades(low, high, most) {
  return low === null ? [-1, 0] : [Math.max(Math.ceil(low) - 1, Math.ceil(high) - most), Math.ceil(high)];
}

export const logTicks = {
  splits(_, axis, low, high) {
    const step = Math.ceil((high - low) / 5);
    const ticks = [];
    for (let power = high; power >= low; power -= step) {
      ticks.unshift(power);
      if (high - low === 1 && power > low) ticks.unshift(power + Math.log10(0.2), power + Math.log10(0.5));
    }
    return ticks;
  },
  values: (_, ticks) => ticks.map((tick) => number(10 ** tick, 1)),
};
