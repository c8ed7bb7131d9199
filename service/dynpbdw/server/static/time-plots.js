// The plots over time. Each has `show(points)` and `close()`.

import { Chart, line } from "./chart.js";
import { number } from "./format.js";
import { BAND, SENSORS, VERMILION } from "./palette.js";
import { exponent, logTicks, wholeDecades } from "./scales.js";

const MODEL_TIME = { label: "model time", of: (row) => row.time };
const BATCH = { label: "batch", of: (row) => row.seq, ticks: { incrs: wholeSteps() } };
const BAND_DEVIATIONS = 2;

/** A point with no neighbour makes no line, so it gets a dot. */
const LONE_POINTS = {
  show: false,
  size: 4,
  filter: (plot, series) =>
    plot.data[series].flatMap((value, at, values) =>
      value !== null && (values[at - 1] ?? values[at + 1] ?? null) === null ? [at] : [],
    ),
};

export function pathPlot(parent, axis, axisIndex, sensorCount) {
  const sensors = Array.from({ length: sensorCount }, (_, sensor) => sensor);
  const shared = { points: LONE_POINTS, paths: brokenAtJumps(axis.wraps ? axis.extent / 2 : Infinity) };
  const series = sensors.map((sensor) => line({ stroke: SENSORS[sensor % SENSORS.length], ...shared }));
  const chart = new Chart(parent, { title: "Sensor paths", x: MODEL_TIME, y: { label: axis.name }, series });
  const path = (rows, sensor) => rows.map((row) => axis.wrap(row.positions[sensor][axisIndex]));
  return {
    show: (rows) => chart.show([rows.map(MODEL_TIME.of), ...sensors.map((sensor) => path(rows, sensor))]),
    close: () => chart.close(),
  };
}

/** Leaving by one end of a periodic axis and coming back by the other is no journey across it. */
function brokenAtJumps(longestStep) {
  return (plot, series, first, last) => {
    const [times, places, stroke] = [plot.data[0], plot.data[series], new Path2D()];
    for (let at = first; at <= last; at++) {
      const point = [plot.valToPos(times[at], "x", true), plot.valToPos(places[at], "y", true)];
      if (Math.abs(places[at] - places[at - 1]) > longestStep) stroke.moveTo(...point);
      else stroke.lineTo(...point);
    }
    return { stroke };
  };
}

export function logPlot(parent, title, label, valueOf, x = MODEL_TIME) {
  let zeros = [];
  const chart = new Chart(parent, {
    title,
    x,
    y: { label: `${label} (log scale)`, range: wholeDecades, ticks: logTicks },
    series: [line({ points: LONE_POINTS })],
    draw: (plot) => markOnFloor(plot, zeros),
  });
  return {
    show(rows) {
      zeros = rows.filter((row) => valueOf(row) === 0).map(x.of);
      const describe = (at) => {
        if (at === null) return zeros.length ? "▲ exactly 0" : "";
        return `${number(valueOf(rows[at]))} at ${x.label} ${number(x.of(rows[at]), 6)}`;
      };
      chart.show([rows.map(x.of), rows.map((row) => exponent(valueOf(row)))], describe);
    },
    close: () => chart.close(),
  };
}

export const latencyPlot = (parent) =>
  logPlot(parent, "Latency", "ms", ({ seconds }) => 1000 * seconds, BATCH);

export function parameterPlot(parent, name) {
  const edge = () => line({ stroke: BAND, width: 1 });
  const chart = new Chart(parent, {
    title: `Parameter ${name}`,
    x: MODEL_TIME,
    y: { label: `mean ± ${BAND_DEVIATIONS} std` },
    series: [edge(), edge(), line({ points: LONE_POINTS })],
    extra: { bands: [{ series: [1, 2], fill: BAND }] },
  });
  return {
    show(rows) {
      const values = rows.map((row) => row.parameters[name]);
      const offset = (deviations) => values.map(({ mean, std }) => mean + deviations * std);
      const describe = (at) => {
        const { mean, std } = values.at(at ?? -1);
        return `${number(mean, 6)}, std ${number(std, 2)}`;
      };
      chart.show([rows.map(MODEL_TIME.of), ...[BAND_DEVIATIONS, -BAND_DEVIATIONS, 0].map(offset)], describe);
    },
    close: () => chart.close(),
  };
}

function markOnFloor(plot, places) {
  const { ctx, bbox } = plot;
  const [floor, side] = [bbox.top + bbox.height, 4 * uPlot.pxRatio];
  const triangles = new Path2D();
  for (const place of places.filter((x) => plot.scales.x.min <= x && x <= plot.scales.x.max)) {
    const x = plot.valToPos(place, "x", true);
    triangles.moveTo(x - side, floor);
    triangles.lineTo(x, floor - 2 * side);
    triangles.lineTo(x + side, floor);
  }
  ctx.save();
  ctx.fillStyle = VERMILION;
  ctx.fill(triangles);
  ctx.restore();
}

function wholeSteps() {
  return Array.from({ length: 12 }, (_, power) => [1, 2, 5].map((step) => step * 10 ** power)).flat();
}
