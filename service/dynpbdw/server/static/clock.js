// Timestamps as numbers. Date.parse will not do: it takes text without an offset as local time,
// drops microseconds, and knows fewer forms of ISO 8601 than the server accepts.

const DATE = /(\d{4})-?(?:(\d\d)-?(\d\d)|W(\d\d)(?:-?(\d))?)/;
const TIME = /(?:.([\d:.,]+)\s*(?:Z|([+-])([\d:.,]+))?)?/;
const ISO = new RegExp(`^${DATE.source}${TIME.source}$`, "su");
const DAY = 86400;

export function modelTime(t, spec) {
  return (seconds(t) - seconds(spec.start_time)) * spec.time_scale;
}

/** A larger number is a clock's time, whose digits would crowd an axis. */
const LARGEST_PLAIN_TIME = 1e6;

/** The `label` of a session's time axes, and the place `of(t)` of a timestamp on them. */
export function timeAxisOf({ start_time: start }) {
  if (typeof start === "number" && Math.abs(start) < LARGEST_PLAIN_TIME) return { label: "t", of: seconds };
  return { label: "seconds since the start", of: (t) => seconds(t) - seconds(start) };
}

/** A number as it is, and ISO 8601 as seconds since 1970. */
export function seconds(stamp) {
  if (typeof stamp === "number") return stamp;
  const [, year, month, day, week, weekday = 1, time, sign, offset] = ISO.exec(stamp) ?? [];
  const date = week ? weekDate(year, week, weekday) : midnight(year, month, day) / 1000;
  return date + duration(time) - (sign === "-" ? -1 : 1) * duration(offset);
}

const midnight = (year, month, day) => new Date(0).setUTCFullYear(year, month - 1, day);

function weekDate(year, week, weekday) {
  const inFirstWeek = new Date(midnight(year, 1, 4));
  return inFirstWeek / 1000 + DAY * (7 * (week - 1) + (weekday - (inFirstWeek.getUTCDay() || 7)));
}

function duration(text = "") {
  const [whole, fraction = "0"] = text.replaceAll(":", "").split(/[.,]/);
  const part = (start) => Number(whole.slice(start, start + 2));
  return 3600 * part(0) + 60 * part(2) + part(4) + Number(`0.${fraction}`);
}
