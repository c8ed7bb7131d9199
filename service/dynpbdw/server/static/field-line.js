// A quantity on one axis: the estimate with its band, the readings with their noise, and land.

import { Chart, banded, line, tall } from "./chart.js";
import { number } from "./format.js";
import { withPen } from "./markers.js";
import { INK, LAND, VERMILION, cssColour } from "./palette.js";
import { DEVIATIONS, SteadyRange, bandEdges } from "./scales.js";

export class FieldLine {
  range = new SteadyRange();

  #axis;
  #nodes;
  #chart;
  #shown = null;
  #limits = [0, 1];

  constructor(parent, { title, label, axes: [axis], onPick }) {
    this.#axis = axis;
    this.#nodes = Array.from({ length: axis.drawnSize }, (_, at) => axis.node(at));
    this.#chart = new Chart(parent, {
      title,
      x: { label: axis.name, range: () => axis.ends },
      y: { label, range: () => this.#limits },
      ...banded([line()]),
      size: tall(240),
      draw: (plot) => this.#shown && withPen(plot, (pen) => this.#draw(pen, plot)),
      onPick: ([x]) => onPick([x]),
    });
  }

  /** `values` and `std` are on the grid, `marks` from `marksOf`, and `next` and `pick` are positions. */
  show(shown) {
    this.#shown = shown;
    const { std, marks, remark } = shown;
    const values = this.#axis.wraps ? [...shown.values, shown.values[0]] : shown.values;
    const stdAt = (at) => std?.[at % std.length] ?? null;
    const edges = bandEdges(values, stdAt);
    // A wild reading would flatten the plot for good, so a suspect's is left to stop at the edge.
    const readings = marks.filter(({ suspect }) => !suspect).map(({ reading }) => reading);
    this.#limits = this.range.covering([values, ...edges, readings].flat());
    const describe = (at) => {
      if (at === null) return remark;
      const spread = std ? `, std ${number(stdAt(at), 2)},` : "";
      const value = values[at] === null ? "land" : `${number(values[at], 4)}${spread}`;
      return `${value} at x = ${number(this.#nodes[at], 4)}`;
    };
    this.#chart.show([this.#nodes, ...edges, values], describe);
  }

  close() {
    this.#chart.close();
  }

  #draw(pen, plot) {
    const { marks, next, pick, named } = this.#shown;
    const [low, high] = this.#limits;
    const at = ([x], y = null) => pen.at(this.#axis.wrap(x), y && Math.max(low, Math.min(y, high)));
    this.#drawLand(pen, plot);
    if (pick && pen.shows(at(pick))) pen.upright(at(pick));
    for (const position of next) if (pen.shows(at(position))) pen.cross(at(position));
    const placed = marks
      .map((mark) => ({ ...mark, place: at(mark.position, mark.reading) }))
      .filter(({ place }) => pen.shows(place));
    for (const { position, place, reading, noise, suspect } of placed) {
      const colour = suspect ? VERMILION : INK;
      const [top, bottom] = [DEVIATIONS, -DEVIATIONS].map((side) => at(position, reading + side * noise));
      if (reading !== null && noise > 0) pen.errorBar(top, bottom, colour);
      pen.sensor(place, 3, reading === null ? "white" : colour, suspect);
    }
    pen.labels(placed, ({ suspect }) => named || suspect);
  }

  #drawLand(pen, { ctx, data }) {
    const { spacing } = this.#axis;
    const land = new Path2D();
    for (const x of this.#nodes.filter((_, at) => data[3][at] === null)) {
      const left = Math.max(pen.left, pen.at(x - spacing / 2)[0]);
      const right = Math.min(pen.right, pen.at(x + spacing / 2)[0]);
      if (left < right) land.rect(left, pen.top, right - left, pen.bottom - pen.top);
    }
    ctx.fillStyle = cssColour(LAND);
    ctx.fill(land);
  }
}
