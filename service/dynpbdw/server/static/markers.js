// What is drawn over a plot. Marks differ in shape, and a halo sets them off from any colour beneath.

import { BLUE, DARK_VERMILION, FONT, INK, VERMILION } from "./palette.js";

const LONGEST_LABEL = 18;

/** Paints on a uPlot in CSS pixels. Each method takes a place that `at` has given. */
class Pen {
  #plot;
  #ctx;

  constructor(plot) {
    this.#plot = plot;
    this.#ctx = plot.ctx;
    const { left, top, width, height } = plot.bbox;
    const edges = [left, left + width, top, top + height].map((edge) => edge / uPlot.pxRatio);
    [this.left, this.right, this.top, this.bottom] = edges;
  }

  /** The place of a point in the plot's units, on the floor if `y` is null. */
  at(x, y = null) {
    const along = (value, scale) => this.#plot.valToPos(value, scale, true) / uPlot.pxRatio;
    return [along(x, "x"), y === null ? this.bottom : along(y, "y")];
  }

  shows([x]) {
    return this.left - 1 <= x && x <= this.right + 1;
  }

  /** A disc, or a diamond for a suspect. */
  sensor([x, y], radius, fill, suspect) {
    const path = new Path2D();
    if (suspect) {
      const reach = 1.5 * radius;
      path.moveTo(x - reach, y);
      for (const corner of [[x, y - reach], [x + reach, y], [x, y + reach]]) path.lineTo(...corner);
      path.closePath();
    } else path.arc(x, y, radius, 0, 2 * Math.PI);
    this.#stroke(path, suspect ? VERMILION : INK, suspect ? 3 : 1.5);
    this.#ctx.fillStyle = fill;
    this.#ctx.fill(path);
  }

  errorBar([x, top], [, bottom], colour) {
    this.#stroke(new Path2D(`M${x} ${top}V${bottom}M${x - 3} ${top}h6M${x - 3} ${bottom}h6`), colour, 1.2);
  }

  cross([x, y]) {
    this.#stroke(new Path2D(`M${x - 3.5} ${y}h7M${x} ${y - 3.5}v7`), BLUE, 1.8);
  }

  target([x, y]) {
    this.#stroke(new Path2D(`M${x - 6} ${y - 6}h12v12h-12z`), INK, 1.5);
  }

  upright([x]) {
    this.#ctx.setLineDash([4, 3]);
    this.#stroke(new Path2D(`M${x} ${this.top}V${this.bottom}`), INK, 1);
    this.#ctx.setLineDash([]);
  }

  /** Names the `marks` of which `isNamed` holds, suspects first, each where it covers nothing. */
  labels(marks, isNamed) {
    const taken = marks.map(({ place: [x, y] }) => ({ x, y, half: 5 }));
    for (const mark of marks.filter(isNamed).sort((a, b) => b.suspect - a.suspect)) this.#label(mark, taken);
  }

  #label({ place: [x, y], name, suspect }, taken) {
    const ctx = this.#ctx;
    const letters = [...name];
    const text = letters.length > LONGEST_LABEL ? `${letters.slice(0, LONGEST_LABEL - 1).join("")}…` : name;
    ctx.font = suspect ? `bold ${FONT}` : FONT;
    const half = ctx.measureText(text).width / 2 + 2;
    const centred = Math.max(this.left + half, Math.min(x, this.right - half));
    const boxes = [[centred, y - 17], [centred, y + 18], [x + half + 8, y], [x - half - 8, y]]
      .map(([x, y]) => ({ x, y, half }))
      .filter((box) => this.top < box.y && box.y < this.bottom + 1)
      .filter((box) => this.left <= box.x - half + 1 && box.x + half - 1 <= this.right);
    const apart = (a, b) => Math.abs(a.x - b.x) > a.half + b.half || Math.abs(a.y - b.y) > 12;
    const box = boxes.find((box) => taken.every((other) => apart(box, other))) ?? (suspect && boxes[0]);
    if (!box) return;
    taken.push(box);
    Object.assign(ctx, { textAlign: "center", textBaseline: "middle", strokeStyle: "white", lineWidth: 3 });
    ctx.fillStyle = suspect ? DARK_VERMILION : INK;
    ctx.strokeText(text, box.x, box.y);
    ctx.fillText(text, box.x, box.y);
  }

  #stroke(path, colour, width) {
    for (const [strokeStyle, lineWidth] of [["white", width + 1.5], [colour, width]]) {
      Object.assign(this.#ctx, { strokeStyle, lineWidth }).stroke(path);
    }
  }
}

/** Calls `paint(pen)`, and leaves the canvas's settings as uPlot had them. */
export function withPen(plot, paint) {
  plot.ctx.save();
  plot.ctx.scale(uPlot.pxRatio, uPlot.pxRatio);
  plot.ctx.lineJoin = "round";
  paint(new Pen(plot));
  plot.ctx.restore();
}

export const drawUpright = (plot, x) =>
  withPen(plot, (pen) => pen.shows(pen.at(x)) && pen.upright(pen.at(x)));
