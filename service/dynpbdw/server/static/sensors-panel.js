// A series for each sensor and quantity: its readings against the estimate.

import { Chart, banded, line, tall } from "./chart.js";
import { timeAxisOf } from "./clock.js";
import { button, element, setText } from "./dom.js";
import { number, timestamp, withUnit } from "./format.js";
import { INK, NOISE, VERMILION } from "./palette.js";
import { DEVIATIONS, bandEdges } from "./scales.js";
import { JUDGED, fittedOf, misfitOf, readingOf } from "./sensors.js";
import { LONE_POINTS } from "./time-plots.js";

const PAGE_SIZE = 12;
const LEGEND =
  `● reading · line: the estimate at the sensor · band: ± ${DEVIATIONS} std of the sensor's noise · ` +
  `offset and RMS: reading minus estimate, over the last ${JUDGED} batches`;

export class SensorsPanel {
  #session;
  #sensors;
  #box = element("div", { class: "plots small", id: "sensors" });
  #cards = [];
  #page = 0;
  #pageLabel = element("small");
  #age = element("small");
  #turn;

  constructor(parent, { session, sensors, onChange }) {
    [this.#session, this.#sensors] = [session, sensors];
    this.#turn = button("More sensors", () => {
      this.#page++;
      onChange();
    });
    const title = element("h3", {}, "Sensors");
    const bar = element("div", { class: "bar" }, title, this.#pageLabel, this.#turn, this.#age);
    parent.append(element("section", {}, bar, this.#box, element("p", { class: "note" }, LEGEND)));
  }

  /** In a fast stream `window` may end before the batch on show, which is the last of `standing`'s. */
  show(window, standing) {
    const last = window.at(-1);
    const lags = last && last.seq !== standing.batches.at(-1)?.seq;
    setText(this.#age, lags ? `up to t = ${timestamp(last.t)}` : "");
    const all = this.#sensors.flatMap((sensor) => reported(sensor, window).map((name) => [sensor, name]));
    const { suspect, silent, earlier } = standing;
    const pages = Math.ceil(all.length / PAGE_SIZE);
    const concern = ([sensor]) => 2 * suspect.has(sensor) + (silent.has(sensor) || earlier.has(sensor));
    // Cards keep their places, unless one that needs a look could then be on another page.
    if (pages > 1) all.sort((a, b) => concern(b) - concern(a));
    const first = (this.#page % pages) * PAGE_SIZE;
    const shown = all.slice(first, first + PAGE_SIZE);
    this.#turn.hidden = this.#pageLabel.hidden = pages === 1;
    setText(this.#pageLabel, `series ${first + 1} to ${first + shown.length} of ${all.length}`);
    while (this.#cards.length > shown.length) this.#cards.pop().close();
    while (this.#cards.length < shown.length) this.#cards.push(new SensorCard(this.#box, this.#session));
    const times = window.map(({ t }) => timeAxisOf(this.#session.spec).of(t));
    shown.forEach(([sensor, name], at) => this.#cards[at].show(sensor, name, times, window, standing));
  }

  close() {
    for (const card of this.#cards.splice(0)) card.close();
  }
}

/** The quantities of which the sensor has sent readings, or else its first, to show that it is silent. */
function reported(sensor, window) {
  const names = [...sensor.noise.keys()];
  const sent = names.filter((name) => window.some((batch) => readingOf(batch, name, sensor) !== null));
  return sent.length ? sent : names.slice(0, 1);
}

class SensorCard {
  #session;
  #chart;
  #suspect = false;
  #flag = element("mark");

  constructor(parent, session) {
    this.#session = session;
    const colour = () => (this.#suspect ? VERMILION : INK);
    const dots = { show: true, size: 2.6, width: 0, stroke: colour, fill: colour };
    const series = [line({ paths: () => null, points: dots }), line({ width: 1.2, points: LONE_POINTS })];
    this.#chart = new Chart(parent, {
      title: "",
      x: {},
      y: { ticks: { space: 16 } },
      ...banded(series, NOISE),
      size: tall(116),
    });
    this.#chart.figure.querySelector("strong").after(this.#flag);
  }

  show(sensor, quantity, times, window, { batches, suspect, silent, earlier }) {
    this.#suspect = suspect.has(sensor);
    const groups = Object.entries({ check: suspect, silent, warned: earlier });
    const [state = ""] = groups.find(([, members]) => members.has(sensor)) ?? [];
    this.#chart.figure.dataset.state = state;
    setText(this.#flag, state);
    this.#chart.setTitle(`${sensor.name} · ${withUnit(quantity, this.#session)}`);
    const noise = sensor.noise.get(quantity);
    const readings = window.map((batch) => readingOf(batch, quantity, sensor));
    const fitted = window.map((batch) => fittedOf(batch, quantity, sensor));
    const misfit = misfitOf(batches, quantity, sensor);
    const describe = (at) => {
      if (at !== null) return `read ${number(readings[at], 4)}, estimate ${number(fitted[at], 4)}`;
      if (!misfit) return silent.has(sensor) ? "no readings" : "nothing to compare";
      const rms = noise > 0 ? `${number(misfit.rms / noise, 2)} × noise` : number(misfit.rms, 2);
      return `offset ${misfit.mean > 0 ? "+" : ""}${number(misfit.mean, 2)}, RMS ${rms}`;
    };
    this.#chart.show([times, ...bandEdges(fitted, () => noise || null), readings, fitted], describe);
  }

  close() {
    this.#chart.close();
  }
}
