// The plots over time, whose axis `x` is `{label, of(row)}`.
// Each has `show(rows, marked)` and `close()`. A line is drawn at the time `marked`.

import { Chart, banded, line } from "./chart.js";
import { number } from "./format.js";
import { drawUpright } from "./markers.js";
import { SENSORS, VERMILION } from "./palette.js";
import { DEVIATIONS, bandEdges, exponent, logTicks, wholeDecades } from "./scales.js";

/** A sensor that moves by more than this share of its axis has jumped. */
const LONGEST_STEP = 0.02;
const BATCH = { label: "batch", of: (row) => row.seq, ticks: { incrs: wholeSteps() } };

/** A point with no neighbour makes no line, so it gets a dot. */
export const LONE_POINTS = {
  show: false,
  size: 4,
  filter: (plot, series) =>
    plot.data[series].flatMap((value, at, values) =>
      value !== null && (values[at - 1] ?? values[at + 1] ?? null) === null ? [at] : [],
    ),
};

export function pathPlot(parent, x, axis, axisIndex, sensorCount) {
  const sensors = Array.from({ length: sensorCount }, (_, sensor) => sensor);
  const shared = { paths: brokenAtJumps(LONGEST_STEP * axis.extent) };
  const series = sensors.map((sensor) => line({ stroke: SENSORS[sensor % SENSORS.length], ...shared }));
  const path = (rows, sensor) => rows.map((row) => axis.wrap(row.positions[sensor][axisIndex]));
  return timePlot(parent, { title: "Sensor paths", x, y: { label: axis.name }, series }, (rows) => ({
    columns: sensors.map((sensor) => path(rows, sensor)),
  }));
}

/** `contentOf(rows, marked)` gives the series' `columns`, and may give the chart's `describe`. */
function timePlot(parent, { x, draw, ...options }, contentOf) {
  let markedTime = null;
  const drawAll = (plot) => {
    draw?.(plot);
    if (markedTime !== null) drawUpright(plot, markedTime);
  };
  const chart = new Chart(parent, { ...options, x, draw: drawAll });
  return {
    show(rows, marked = null) {
      markedTime = marked;
      const { columns, describe } = contentOf(rows, marked);
      chart.show([rows.map(x.of), ...columns], describe);
    },
    close: () => chart.close(),
  };
}

/** A jump, as from one end of a periodic axis to the other, is no journey across it. It leaves a dash. */
function brokenAtJumps(longestStep) {
  return (plot, series, first, last) => {
    const [times, places, stroke] = [plot.data[0], plot.data[series], new Path2D()];
    for (let at = first; at <= last; at++) {
      const [x, y] = [plot.valToPos(times[at], "x", true), plot.valToPos(places[at], "y", true)];
      const jumped = at === first || Math.abs(places[at] - places[at - 1]) > longestStep;
      if (jumped) stroke.moveTo(x - 2 * uPlot.pxRatio, y);
      stroke.lineTo(x, y);
    }
    return { stroke };
  };
}

export function logPlot(parent, x, title, label, valueOf, decades = Infinity) {
  let zeros = [];
  const range = (low, high) => wholeDecades(low, high, decades);
  const options = {
    title,
    x,
    y: { label: `${label} (log scale)`, range, ticks: logTicks },
    series: [line({ points: LONE_POINTS })],
    draw: (plot) => markOnFloor(plot, zeros),
  };
  return timePlot(parent, options, (rows) => {
    zeros = rows.filter((row) => valueOf(row) === 0).map(x.of);
    const describe = (at) => {
      if (at === null) return zeros.length ? "▲ exactly 0" : "";
      return `${number(valueOf(rows[at]))} at ${x.label} ${number(x.of(rows[at]), 6)}`;
    };
    return { columns: [rows.map((row) => exponent(valueOf(row)))], describe };
  });
}

export const latencyPlot = (parent) =>
  logPlot(parent, BATCH, "Latency", "ms", ({ seconds }) => 1000 * seconds);

export function parameterPlot(parent, x, name) {
  const y = { label: `mean ± ${DEVIATIONS} std` };
  const options = { title: `Parameter ${name}`, x, y, ...banded([line({ points: LONE_POINTS })]) };
  return timePlot(parent, options, (rows, marked) => {
    const values = rows.map((row) => row.parameters[name]);
    const means = values.map(({ mean }) => mean);
    const shown = marked === null ? -1 : rows.findIndex(({ time }) => time >= marked);
    const describe = (at) => {
      const { mean, std } = values.at(at ?? shown);
      return `${number(mean, 6)}, std ${number(std, 2)}`;
    };
    return { columns: [...bandEdges(means, (at) => values[at].std), means], describe };
  });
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
