// The plots over the domain, and the choice of the quantities that they show.

import { button, element, setText } from "./dom.js";
import { FieldLine } from "./field-line.js";
import { FieldMap } from "./field-map.js";
import { number, own, timestamp, withUnit } from "./format.js";
import { axesOf } from "./grid.js";
import { DEVIATIONS } from "./scales.js";
import { marksOf, quantitiesOf, readingOf } from "./sensors.js";

export class FieldsPanel {
  #session;
  #sensors;
  #playhead;
  #axes;
  #onPick;
  /** By quantity: its checkbox, and the `estimate` and `spread` plots that are open. */
  #quantities = new Map();
  #box = element("div", { class: "plots", id: "fields" });
  #plane = null;
  #planeLabel = element("span");

  constructor(parent, { session, sensors, playhead, onPick, onChange }) {
    [this.#session, this.#sensors, this.#playhead] = [session, sensors, playhead];
    const [, , z] = (this.#axes = axesOf(session.spec.grid));
    this.#onPick = (point) => onPick(z ? [...point, z.node(this.#plane.valueAsNumber)] : point);
    const chosen = this.#firstChoice();
    const choices = quantitiesOf(session).map((name) => {
      const checkbox = element("input", { type: "checkbox" });
      checkbox.checked = chosen.includes(name);
      this.#quantities.set(name, { checkbox });
      return element("label", {}, checkbox, name);
    });
    const fit = button("Fit the scales", () => {
      for (const plot of this.#plots()) plot.range.reset();
      onChange();
    });
    const bar = element("div", { class: "bar" }, element("h3", {}, "Estimate"), ...choices, fit);
    if (z) {
      this.#plane = element("input", { type: "range", max: z.size - 1, value: Math.floor(z.size / 2) });
      bar.append(element("label", { class: "slice" }, "Plane", this.#plane, this.#planeLabel));
    }
    bar.addEventListener("input", () => {
      // Plots stand in the order of the quantities, so those after a new one are made again.
      if (this.ticked().some((name) => !this.#quantities.get(name).estimate)) this.close();
      onChange();
    });
    parent.append(element("section", {}, bar, this.#box, element("p", { class: "note" }, this.#legend())));
  }

  /** Whether a quantity is on show that only a query gives. */
  get showsDerived() {
    return this.ticked().some((name) => !this.#session.fields.includes(name));
  }

  show(standing) {
    const [, y, z] = this.#axes;
    const { grid, pick } = this.#playhead;
    const { move, names } = this.#session.spec.sensors;
    const level = this.#plane?.valueAsNumber;
    if (z) setText(this.#planeLabel, `z = ${number(z.node(level), 4)}`);
    for (const [name, plots] of this.#quantities) {
      const isField = this.#session.fields.includes(name);
      if (!plots.checkbox.checked) closePlots(plots);
      if (!plots.checkbox.checked || !(isField || grid)) continue;
      const batch = isField ? this.#playhead.batch : grid.batch;
      const std = own(grid?.std, name);
      const age = grid && grid.seq !== this.#playhead.batch.seq ? `as of t = ${timestamp(grid.t)}` : "";
      const shown = {
        values: isField ? batch.reconstruction[name] : grid.values[name],
        std,
        level,
        marks: batch ? marksOf(this.#sensors, batch, name, standing) : [],
        next: move && batch ? batch.next.positions : [],
        pick: pick?.position,
        named: Boolean(names),
        remark: isField ? (age && std && !y ? `band ${age}` : "") : age,
      };
      const options = { label: withUnit(name, this.#session), axes: this.#axes, onPick: this.#onPick };
      const title = `${isField ? "Field" : "Derived"} ${name}`;
      plots.estimate ??= new (y ? FieldMap : FieldLine)(this.#box, { ...options, title });
      plots.estimate.show(shown);
      if (!y || !std) continue;
      const spread = { title: `Uncertainty of ${name}`, label: `std of ${options.label}`, isSpread: true };
      plots.spread ??= new FieldMap(this.#box, { ...options, ...spread });
      plots.spread.show({ ...shown, remark: age });
    }
  }

  close() {
    for (const plots of this.#quantities.values()) closePlots(plots);
  }

  /** The names of the quantities on show. */
  ticked() {
    return [...this.#quantities].filter(([, { checkbox }]) => checkbox.checked).map(([name]) => name);
  }

  #plots() {
    const pairs = [...this.#quantities.values()].map(({ estimate, spread }) => [estimate, spread]);
    return pairs.flat().filter(Boolean);
  }

  /** One row of plots, of what the sensors do read. */
  #firstChoice() {
    const { batch, hasSpread } = this.#playhead;
    const all = quantitiesOf(this.#session);
    const isRead = (name) => this.#sensors.some((sensor) => readingOf(batch, name, sensor) !== null);
    const read = all.filter(isRead);
    return (read.length ? read : all).slice(0, hasSpread && this.#axes.length > 1 ? 1 : 2);
  }

  #legend() {
    const isLine = this.#axes.length === 1;
    const parts = [
      isLine ? `● reading ± ${DEVIATIONS} std of its noise` : "● reading, in the map's colours",
      "○ sensor with no such reading",
      "◆ sensor to check",
      this.#session.spec.sensors.move && "+ measure here next",
      isLine && this.#playhead.hasSpread && `band: estimate ± ${DEVIATIONS} std`,
      Object.values(this.#playhead.batch.reconstruction)[0].flat(2).includes(null) && "sand: land",
      this.#axes.length === 3 && "the sensors of all planes are drawn",
    ];
    return parts.filter(Boolean).join(" · ");
  }
}

function closePlots(plots) {
  plots.estimate?.close();
  plots.spread?.close();
  plots.estimate = plots.spread = null;
}
