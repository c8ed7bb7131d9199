// Sensors drawn over a field. They differ in shape, and a halo sets them off from any colour beneath.

import { element } from "./dom.js";
import { INK, VERMILION } from "./palette.js";

export const markerLegend = () => [
  "○ measured here · ",
  element("span", { class: "marker" }, "+"),
  " measure here next",
];

/** `measured` and `next` are lists of `[x, y]` in the plot's units. */
export function drawSensors(plot, measured, next) {
  const { ctx, bbox } = plot;
  const pixel = uPlot.pxRatio;
  const [rings, crosses] = [new Path2D(), new Path2D()];
  const onCanvas = (points) =>
    points
      .map(([x, y]) => [plot.valToPos(x, "x", true), plot.valToPos(y, "y", true)])
      .filter(([x]) => x >= bbox.left - 1 && x <= bbox.left + bbox.width + 1);
  for (const [x, y] of onCanvas(measured)) {
    rings.moveTo(x + 5 * pixel, y);
    rings.arc(x, y, 5 * pixel, 0, 2 * Math.PI);
  }
  for (const [x, y] of onCanvas(next)) {
    crosses.moveTo(x - 3.5 * pixel, y);
    crosses.lineTo(x + 3.5 * pixel, y);
    crosses.moveTo(x, y - 3.5 * pixel);
    crosses.lineTo(x, y + 3.5 * pixel);
  }
  ctx.save();
  for (const [path, colour, width] of [
    [rings, "white", 3],
    [crosses, "white", 3.5],
    [rings, INK, 1.3],
    [crosses, VERMILION, 2],
  ]) {
    ctx.strokeStyle = colour;
    ctx.lineWidth = width * pixel;
    ctx.stroke(path);
  }
  ctx.restore();
}
