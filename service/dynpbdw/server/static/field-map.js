// A field on two axes as a heat map. On three, one plane of it, which a slider chooses.

import { Chart, axis, line, tickRoom } from "./chart.js";
import { element, setText } from "./dom.js";
import { number } from "./format.js";
import { drawSensors } from "./markers.js";
import { HEAT } from "./palette.js";
import { steadyRange } from "./scales.js";

const BAR_GAP = 10;
const BAR_WIDTH = 12;
/** About what the axes and the colour bar take from the plot's size. */
const MARGINS = { width: 148, height: 50 };
const LONGEST_SIDE = 380;
const SHORTEST_SIDE = 120;

export class FieldMap {
  #axes;
  #chart;
  #image;
  #bar = colourBar();
  #range = steadyRange(0.03);
  #slider = null;
  #sliceLabel = element("span");
  #shown = null;

  constructor(parent, name, axes) {
    const [x, y, z] = (this.#axes = axes);
    this.#image = element("canvas", { width: x.drawnSize, height: y.drawnSize });
    const bare = { grid: { show: false } };
    const barRoom = BAR_GAP + BAR_WIDTH;
    const barAxis = { ...bare, scale: "value", side: 1, ticks: { show: false }, gap: barRoom + 4 };
    this.#chart = new Chart(parent, {
      title: `Field ${name}`,
      x: { label: x.name, range: () => x.ends, ticks: bare },
      y: { label: y.name, range: () => y.ends, ticks: bare },
      // The series are not drawn. They carry the ranges of y and of the colour bar.
      series: [line({ paths: () => null }), line({ paths: () => null, scale: "value" })],
      size: (width) => fitted(width, y.extent / x.extent),
      draw: (plot) => this.#draw(plot),
      extra: {
        padding: [10, 0, 0, 0],
        cursor: { show: false },
        scales: { value: { range: (_, low, high) => [low ?? 0, high ?? 1] } },
        axes: [axis(name, { ...barAxis, size: (_, labels) => barRoom + tickRoom(labels) })],
      },
    });
    if (z) {
      this.#slider = element("input", { type: "range", max: z.size - 1, value: Math.floor(z.size / 2) });
      this.#slider.addEventListener("input", () => this.show(...this.#shown));
      const control = element("label", { class: "slice" }, "Plane", this.#slider, this.#sliceLabel);
      this.#chart.figure.append(control);
    }
  }

  show(field, measured, next) {
    this.#shown = [field, measured, next];
    const [x, y, z] = this.#axes;
    const range = this.#range(...extremes(field.flat(2)));
    let plane = field;
    if (z) {
      const level = this.#slider.valueAsNumber;
      plane = field.map((row) => row.map((column) => column[level]));
      setText(this.#sliceLabel, `z = ${number(z.node(level), 4)}`);
    }
    paint(this.#image, (ix, iy) => (plane[ix % x.size][iy % y.size] - range[0]) / (range[1] - range[0]));
    this.#chart.show([x.ends, y.ends, range], () => (z ? "sensors of all planes" : ""));
  }

  close() {
    this.#chart.close();
  }

  #draw(plot) {
    if (!this.#shown) return;
    const { ctx, bbox } = plot;
    const { left, top, width, height } = bbox;
    const [x, y] = this.#axes;
    const pixel = uPlot.pxRatio;
    // Nodes are the centres of pixels, and the plot runs from the first node to the last.
    ctx.drawImage(this.#image, 0.5, 0.5, x.drawnSize - 1, y.drawnSize - 1, left, top, width, height);
    ctx.drawImage(this.#bar, left + width + BAR_GAP * pixel, top, BAR_WIDTH * pixel, height);
    const [, measured, next] = this.#shown;
    const inBox = (position) => [x.wrap(position[0]), y.wrap(position[1])];
    drawSensors(plot, measured.map(inBox), next.map(inBox));
  }
}

/** The size at which the domain keeps its shape, unless that would make it a sliver. */
function fitted(available, aspect) {
  const wide = Math.max(SHORTEST_SIDE, Math.min(available - MARGINS.width, LONGEST_SIDE / aspect));
  const tall = Math.max(SHORTEST_SIDE, Math.min(wide * aspect, LONGEST_SIDE));
  return { width: Math.round(wide + MARGINS.width), height: Math.round(tall + MARGINS.height) };
}

function extremes(values) {
  return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
}

/** `share(ix, iy)` runs from 0 to 1, and `iy` upwards. */
function paint(canvas, share) {
  const { width, height } = canvas;
  const pixels = new ImageData(width, height);
  for (let ix = 0; ix < width; ix++) {
    for (let iy = 0; iy < height; iy++) {
      const colour = HEAT[Math.round(share(ix, iy) * (HEAT.length - 1))];
      pixels.data.set(colour, 4 * ((height - 1 - iy) * width + ix));
    }
  }
  canvas.getContext("2d").putImageData(pixels, 0, 0);
}

function colourBar() {
  const canvas = element("canvas", { width: 1, height: HEAT.length });
  paint(canvas, (_, step) => step / (HEAT.length - 1));
  return canvas;
}
