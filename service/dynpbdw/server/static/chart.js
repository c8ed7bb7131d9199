// A captioned uPlot that fills the width of its card. Dragging zooms its x axis.

import { element, setText } from "./dom.js";
import { BLUE, GRID, INK } from "./palette.js";
import { linearTicks, padded, tight } from "./scales.js";

const FONT = "12px system-ui, sans-serif";

export function axis(label, options = {}) {
  return {
    label,
    labelFont: FONT,
    labelSize: 16,
    font: FONT,
    stroke: INK,
    grid: { stroke: GRID, width: 1 },
    ticks: { stroke: GRID, width: 1, size: 4 },
    gap: 3,
    ...linearTicks,
    ...options,
  };
}

/** The room that an upright axis needs for its tick labels. */
export const tickRoom = (labels) => 10 + 7 * Math.max(5, ...(labels ?? []).map(({ length }) => length));

export const line = (options = {}) => ({ stroke: BLUE, width: 1.5, points: { show: false }, ...options });

export class Chart {
  #plot;
  #observer;
  #zoom = null;
  #readout = element("span");
  #describe = () => "";

  /**
   * `x` and `y` are `{label, range(low, high), ticks}`. `size` gives the plot's size from the card's width.
   * `draw` paints over the series. `extra` is merged into uPlot's options.
   */
  constructor(parent, { title, x, y, series, size = (width) => ({ width, height: 180 }), draw, extra = {} }) {
    const holder = element("div", { role: "img", "aria-label": `${title}: ${y.label} against ${x.label}` });
    const caption = element("figcaption", {}, element("strong", {}, title), this.#readout);
    this.figure = element("figure", { class: "card" }, caption, holder);
    parent.append(this.figure);
    const { range: xRange = tight } = x;
    const { range: yRange = padded } = y;
    const options = {
      ...size(holder.clientWidth),
      legend: { show: false },
      padding: [10, 20, 0, 0],
      cursor: { y: false, points: { show: false }, drag: { setScale: false, dist: 5 } },
      series: [{}, ...series],
      ...extra,
      scales: {
        x: { time: false, range: ({ data: [xs] }) => this.#zoom ?? xRange(xs[0] ?? null, xs.at(-1)) },
        y: { range: (_, low, high) => yRange(low, high) },
        ...extra.scales,
      },
      axes: [
        axis(x.label, { size: 24, ...x.ticks }),
        axis(y.label, { size: (_, labels) => tickRoom(labels), space: 24, ...y.ticks }),
        ...(extra.axes ?? []),
      ],
      hooks: {
        draw: draw ? [draw] : [],
        setCursor: [() => this.#showReadout()],
        setSelect: [() => this.#zoomToSelection()],
      },
    };
    this.#plot = new uPlot(options, options.series.map(() => []), holder);
    this.#plot.over.addEventListener("dblclick", () => this.#setZoom(null));
    this.#observer = new ResizeObserver(() => {
      const wanted = size(holder.clientWidth);
      // A change of height inside the observer's own call would be reported as a loop.
      if (wanted.width !== this.#plot.width) requestAnimationFrame(() => this.#plot?.setSize(wanted));
    });
    this.#observer.observe(holder);
  }

  /** `describe` words the point under the pointer for the caption, or gets null if there is none. */
  show(data, describe = () => "") {
    this.#describe = describe;
    this.#plot.setData(data);
    this.#showReadout();
  }

  close() {
    this.#observer.disconnect();
    this.#plot.destroy();
    this.#plot = null;
  }

  #showReadout() {
    if (!this.#plot) return;
    const { idx } = this.#plot.cursor;
    const onPoint = Number.isInteger(idx) && idx < this.#plot.data[0].length;
    setText(this.#readout, this.#describe(onPoint ? idx : null));
  }

  #zoomToSelection() {
    const { left, width } = this.#plot.select;
    if (width <= 0) return;
    this.#plot.setSelect({ width: 0, height: 0 }, false);
    this.#setZoom(tight(this.#plot.posToVal(left, "x"), this.#plot.posToVal(left + width, "x")));
  }

  #setZoom(range) {
    this.#zoom = range;
    this.#plot.setData(this.#plot.data);
  }
}
