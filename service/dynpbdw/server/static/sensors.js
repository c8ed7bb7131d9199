// A session's sensors: what each one reads and how well, and how it has fared of late.

import { own } from "./format.js";

/** Verdicts look back over this many batches: enough not to flicker, and soon over once a fault is. */
export const JUDGED = 10;

/** For each sensor `{index, name, noise}`, where `noise` maps each quantity that it reads to its std. */
export function sensorsOf({ spec, fields }) {
  const { count, names, noise } = spec.sensors;
  const reads = spec.sensors.reads ?? fields;
  const readsOf = (index) => (Array.isArray(reads[0]) ? reads[index] : reads);
  // A list of noises goes by the order in which the quantities are first named.
  const read = [...new Set(reads.flat())];
  const noiseOf = (quantity, index) => {
    if (typeof noise === "number") return noise;
    const stated = Array.isArray(noise) ? noise[read.indexOf(quantity)] : (own(noise, quantity) ?? 0);
    return Array.isArray(stated) ? stated[index] : stated;
  };
  return Array.from({ length: count }, (_, index) => ({
    index,
    name: names?.[index] ?? `sensor ${index}`,
    noise: new Map(readsOf(index).map((quantity) => [quantity, noiseOf(quantity, index)])),
  }));
}

export const quantitiesOf = ({ quantities, fields }) => quantities ?? fields;

export const readingOf = (batch, quantity, { index }) => own(batch.values, quantity)?.[index] ?? null;

/** What the sensor would read if the estimate were the truth. Batches of release 0.1 do not have it. */
export const fittedOf = (batch, quantity, { index }) => own(batch.fitted, quantity)?.[index] ?? null;

/** The mean and the RMS of reading minus estimate over `batches`, or null if there is no such pair. */
export function misfitOf(batches, quantity, sensor) {
  const misses = batches
    .map((batch) => [readingOf(batch, quantity, sensor), fittedOf(batch, quantity, sensor)])
    .filter((pair) => !pair.includes(null))
    .map(([reading, fitted]) => reading - fitted);
  if (!misses.length) return null;
  const sum = misses.reduce((total, miss) => total + miss);
  return { mean: sum / misses.length, rms: Math.hypot(...misses) / Math.sqrt(misses.length) };
}

/**
 * How things stand after the last of `window`. `warnings` maps each recent code to `{message, count}`.
 * `suspect` holds the sensors that a recent warning names, and `silent` those that have stopped reporting.
 * `earlier` maps those that only an older warning names to its time: a filter may have absorbed their fault.
 */
export function assess(sensors, window) {
  const batches = window.slice(-JUDGED);
  const [warnings, suspect, earlier] = [new Map(), new Set(), new Map()];
  for (const batch of window) {
    const recent = batches.includes(batch);
    for (const { code, message, sensors: named } of batch.warnings) {
      if (recent) warnings.set(code, { message, count: (warnings.get(code)?.count ?? 0) + 1 });
      for (const index of named ?? []) {
        if (recent) suspect.add(sensors[index]);
        earlier.delete(sensors[index]); // So that the map is in the order of the last warnings.
        earlier.set(sensors[index], batch.t);
      }
    }
  }
  for (const sensor of suspect) earlier.delete(sensor);
  const silent = new Set(sensors.filter((sensor) => isSilent(sensor, window)));
  return { batches, warnings, suspect, earlier, silent };
}

export const readingCount = (batch, sensor) =>
  [...sensor.noise.keys()].filter((name) => readingOf(batch, name, sensor) !== null).length;

/** A sensor that reports less often than the others is not silent between its readings. */
function isSilent(sensor, window) {
  const reports = window.flatMap((batch, at) => (readingCount(batch, sensor) ? [at] : []));
  if (!reports.length) return window.length > 0;
  const longestGap = Math.max(reports[0], ...reports.slice(1).map((at, before) => at - reports[before]));
  return window.length - 1 - reports.at(-1) >= Math.max(JUDGED, 2 * longestGap);
}

/** The sensor whose readings are furthest from the estimate, in units of its noise if all state theirs. */
export function furthest(sensors, batches) {
  const stated = sensors.every(({ noise }) => [...noise.values()].every((std) => std > 0));
  let worst = { sensor: null, size: 0 };
  for (const sensor of sensors) {
    for (const [quantity, std] of sensor.noise) {
      const size = (misfitOf(batches, quantity, sensor)?.rms ?? 0) / (stated ? std : 1);
      if (size > worst.size) worst = { sensor, size };
    }
  }
  return worst.sensor;
}

/** What the plots of `quantity` draw of each sensor in `batch`. `reading` is null if it gave none. */
export const marksOf = (sensors, batch, quantity, { suspect }) =>
  sensors.map((sensor) => ({
    name: sensor.name,
    position: batch.positions[sensor.index],
    reading: readingOf(batch, quantity, sensor),
    noise: sensor.noise.get(quantity) ?? 0,
    suspect: suspect.has(sensor),
  }));
