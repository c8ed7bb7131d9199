// The plots over the whole run, with first what says most about the session's estimator.

import { timeAxisOf } from "./clock.js";
import { element, setText } from "./dom.js";
import { count } from "./format.js";
import { axesOf } from "./grid.js";
import { latencyPlot, logPlot, parameterPlot, pathPlot } from "./time-plots.js";

/** A start that is known exactly has an uncertainty at rounding level, which would flatten the rest. */
const UNCERTAINTY_DECADES = 5;

export class RunPanel {
  #spec;
  #box = element("div", { class: "plots", id: "time-plots" });
  #note = element("p", { class: "note", id: "coverage" });
  #plots;
  #x;
  #latency = null;
  #hasPaths = false;

  constructor(parent, { session: { spec }, playhead: { batch, hasSpread } }) {
    this.#spec = spec;
    const box = this.#box;
    const x = (this.#x = { label: timeAxisOf(spec).label, of: (row) => row.time });
    parent.append(element("section", {}, element("h3", {}, "The whole run"), box, this.#note));
    const { model_error: modelError, parameters } = batch;
    this.#plots = [
      hasSpread
        ? logPlot(box, x, "Uncertainty", "L2 error", (row) => row.uncertainty, UNCERTAINTY_DECADES)
        : logPlot(box, x, "Stability", "beta", (row) => row.beta),
      logPlot(box, x, "Residual", "RMS", (row) => row.residual),
    ];
    if (spec.sensors.move) this.#addPaths();
    this.#plots.push(...Object.keys(parameters ?? {}).map((name) => parameterPlot(box, x, name)));
    // A stated size would be a flat line.
    if (Number.isFinite(modelError) && spec.ensemble.model_error === "auto") {
      this.#plots.push(logPlot(box, x, "Model error", "size", (row) => row.modelError || null));
    }
  }

  /** `marked` is the time of a held batch, or null. */
  show({ timeline, latencies }, marked) {
    const rows = timeline.rows();
    if (!this.#hasPaths && this.#drifted(rows[0].positions, rows.at(-1).positions)) this.#addPaths();
    for (const plot of this.#plots) plot.show(rows, marked);
    if (latencies.length > 1) (this.#latency ??= latencyPlot(this.#box)).show([...latencies]);
    const coverage = `${rows.length} of ${count(timeline.lastSeq, "batch", "batches")} drawn.`;
    setText(this.#note, `${coverage} Drag across a line plot to zoom, and double-click to zoom out.`);
  }

  close() {
    for (const plot of [...this.#plots, this.#latency]) plot?.close();
  }

  /** Sensors that the service does not steer may still move, as buoys do. Less than a cell is not shown. */
  #drifted(first, last) {
    return axesOf(this.#spec.grid).some(({ spacing }, axis) =>
      first.some((position, sensor) => Math.abs(position[axis] - last[sensor][axis]) > spacing),
    );
  }

  #addPaths() {
    const { grid, sensors } = this.#spec;
    const plotOf = (axis, index) => pathPlot(this.#box, this.#x, axis, index, sensors.count);
    this.#plots.push(...axesOf(grid).map(plotOf));
    this.#hasPaths = true;
  }
}
