// A field on one axis.

import { Chart, line } from "./chart.js";
import { number } from "./format.js";
import { drawSensors } from "./markers.js";
import { steadyRange } from "./scales.js";

export class FieldLine {
  #axis;
  #nodes;
  #chart;
  #measured = [];
  #next = [];

  constructor(parent, name, [axis]) {
    this.#axis = axis;
    this.#nodes = Array.from({ length: axis.drawnSize }, (_, at) => axis.node(at));
    this.#chart = new Chart(parent, {
      title: `Field ${name}`,
      x: { label: axis.name, range: () => axis.ends },
      y: { label: name, range: steadyRange(0.12) },
      series: [line()],
      size: (width) => ({ width, height: 230 }),
      draw: (plot) => drawSensors(plot, this.#measured, this.#next),
    });
  }

  show(field, measured, next) {
    const axis = this.#axis;
    const values = axis.wraps ? [...field, field[0]] : field;
    const onCurve = ([position]) => {
      const x = axis.wrap(position);
      const at = (x - axis.ends[0]) / axis.spacing;
      const below = Math.max(0, Math.min(Math.floor(at), values.length - 2));
      return [x, values[below] + (at - below) * (values[below + 1] - values[below])];
    };
    this.#measured = measured.map(onCurve);
    this.#next = next.map(onCurve);
    const describe = (at) =>
      at === null ? "" : `${number(values[at], 4)} at x = ${number(this.#nodes[at], 4)}`;
    this.#chart.show([this.#nodes, values], describe);
  }

  close() {
    this.#chart.close();
  }
}
