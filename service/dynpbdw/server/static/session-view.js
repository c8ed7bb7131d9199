// Lays one session out, and redraws it no faster than the browser can afford.

import { element, setText } from "./dom.js";
import { FieldLine } from "./field-line.js";
import { FieldMap } from "./field-map.js";
import { count, timestamp } from "./format.js";
import { axesOf } from "./grid.js";
import { markerLegend } from "./markers.js";
import { Summary } from "./summary.js";
import { latencyPlot, logPlot, parameterPlot, pathPlot } from "./time-plots.js";

const LEAST_REST_MS = 60;
/** After a drawing the page rests this many times as long as it took. */
const REST_FACTOR = 4;

export class SessionView {
  #root;
  #feed;
  #summary = new Summary();
  #fieldsBox = element("div", { class: "plots", id: "fields" });
  #timeBox = element("div", { class: "plots", id: "time-plots" });
  #legend = element("p", { class: "note" }, ...markerLegend());
  #note = element("p", { class: "note", id: "coverage" });
  #plots = null;
  #pending = false;
  #restUntil = 0;
  #closed = false;

  constructor(root, feed) {
    this.#root = root;
    this.#feed = feed;
    const { heading, readings, warnings } = this.#summary;
    const plots = [this.#fieldsBox, this.#legend, this.#timeBox, this.#note];
    root.replaceChildren(heading, readings, ...plots, warnings);
    this.#draw();
  }

  invalidate() {
    if (this.#pending) return;
    this.#pending = true;
    setTimeout(() => requestAnimationFrame(() => this.#drawAndRest()), this.#restUntil - performance.now());
  }

  close() {
    this.#closed = true;
    this.#closePlots();
    this.#root.replaceChildren();
  }

  #drawAndRest() {
    this.#pending = false;
    if (this.#closed) return;
    const started = performance.now();
    this.#draw();
    // uPlot paints in microtasks, which this one follows.
    queueMicrotask(() => {
      const now = performance.now();
      this.#restUntil = now + Math.max(LEAST_REST_MS, REST_FACTOR * (now - started));
    });
  }

  #draw() {
    const { estimate, next, timeline, latencies } = this.#feed;
    this.#summary.show(this.#feed);
    this.#legend.hidden = !estimate;
    if (!estimate) {
      this.#closePlots();
      return setText(this.#note, next ? `The sensors are placed for t = ${timestamp(next.t)}.` : "");
    }
    this.#plots ??= this.#createPlots();
    for (const [name, plot] of this.#plots.fields) {
      plot.show(estimate.reconstruction[name], estimate.positions, next.positions);
    }
    const rows = timeline.rows();
    for (const plot of this.#plots.overTime) plot.show(rows);
    this.#plots.latency.show([...latencies]);
    const coverage = `${rows.length} of ${count(timeline.lastSeq, "batch", "batches")} drawn.`;
    setText(this.#note, `${coverage} Drag across a line plot to zoom, and double-click to zoom out.`);
  }

  #createPlots() {
    const { session, estimate } = this.#feed;
    const axes = axesOf(session.spec.grid);
    const Field = axes.length === 1 ? FieldLine : FieldMap;
    const box = this.#timeBox;
    const fields = new Map(session.fields.map((name) => [name, new Field(this.#fieldsBox, name, axes)]));
    const overTime = [
      ...axes.map((axis, index) => pathPlot(box, axis, index, session.spec.sensors.count)),
      logPlot(box, "Stability", "beta", (row) => row.beta),
      logPlot(box, "Residual", "RMS", (row) => row.residual),
      ...Object.keys(estimate.parameters ?? {}).map((name) => parameterPlot(box, name)),
    ];
    if (Number.isFinite(estimate.uncertainty)) {
      overTime.push(logPlot(box, "Uncertainty", "L2 error", (row) => row.uncertainty));
    }
    return { fields, overTime, latency: latencyPlot(box) };
  }

  #closePlots() {
    if (!this.#plots) return;
    const { fields, overTime, latency } = this.#plots;
    for (const plot of [...fields.values(), ...overTime, latency]) plot.close();
    this.#fieldsBox.replaceChildren();
    this.#timeBox.replaceChildren();
    this.#plots = null;
  }
}
