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

/** A range function that holds still while the data fit it well, so that a moving wave is seen to move. */
export function steadyRange(share) {
  let held = null;
  return (low, high) => {
    const wanted = padded(low, high, share);
    const fits = held && held[0] <= low && high <= held[1] && held[1] - held[0] < 2 * (wanted[1] - wanted[0]);
    return fits ? held : (held = wanted);
  };
}

export const linearTicks = { values: (_, ticks) => ticks.map((tick) => number(tick, 10)) };

/** Log axes carry exponents on a linear scale. Zero has none, and leaves a gap. */
export const exponent = (value) => (value > 0 ? Math.max(Math.log10(value), LEAST_EXPONENT) : null);

export function wholeDecades(low, high) {
  return low === null ? [-1, 0] : [Math.ceil(low) - 1, Math.ceil(high)];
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
