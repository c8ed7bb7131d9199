// Lays one session out, and redraws it no faster than the browser can afford.

import { timeAxisOf } from "./clock.js";
import { Controls } from "./controls.js";
import { element, setText } from "./dom.js";
import { FieldsPanel } from "./fields-panel.js";
import { ForecastPanel } from "./forecast-panel.js";
import { timestamp } from "./format.js";
import { Playhead } from "./playhead.js";
import { RunPanel } from "./run-panel.js";
import { SensorsPanel } from "./sensors-panel.js";
import { assess, sensorsOf } from "./sensors.js";
import { Heading, Verdict, Warnings } from "./summary.js";

const LEAST_REST_MS = 60;
/** After a drawing the page rests this many times as long as it took. */
const REST_FACTOR = 4;

export class SessionView {
  #root;
  #feed;
  #playhead;
  #heading;
  #note = element("p", { class: "note" });
  #body = element("div", { class: "panels" });
  #panels = null;
  #pending = false;
  #restUntil = 0;
  #closed = false;

  constructor(root, feed) {
    this.#root = root;
    this.#feed = feed;
    this.#playhead = new Playhead(feed, () => this.invalidate());
    this.#heading = new Heading(root);
    root.append(this.#note, this.#body);
    this.#draw();
  }

  invalidate() {
    if (this.#pending) return;
    this.#pending = true;
    setTimeout(() => requestAnimationFrame(() => this.#drawAndRest()), this.#restUntil - performance.now());
  }

  close() {
    this.#closed = true;
    this.#closePanels();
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
    const [feed, playhead] = [this.#feed, this.#playhead];
    this.#heading.show(feed);
    playhead.update(this.#panels?.fields.showsDerived);
    const { batch, held, window } = playhead;
    const first = !batch && feed.next;
    setText(this.#note, first ? `The sensors are placed for t = ${timestamp(first.t)}.` : "");
    if (!batch) return this.#closePanels();
    const panels = (this.#panels ??= this.#createPanels());
    const standing = assess(panels.sensors, playhead.latest);
    panels.verdict.show(batch, feed.estimate, standing);
    panels.controls.show();
    panels.fields.show(standing);
    panels.forecast.show(panels.fields.ticked());
    panels.series.show(window, standing);
    panels.run.show(feed, held === null ? null : timeAxisOf(feed.session.spec).of(batch.t));
    panels.warnings.show(feed);
  }

  #createPanels() {
    const { session } = this.#feed;
    const sensors = sensorsOf(session);
    const onChange = () => this.invalidate();
    const context = { feed: this.#feed, playhead: this.#playhead, session, sensors, onChange };
    const onPick = (position) => this.#panels.forecast.pick(position);
    // The playhead has yet to hear which quantities are on show.
    onChange();
    return {
      sensors,
      // The verdict changes in height, so it comes after the slider, which must stay under the pointer.
      controls: new Controls(this.#body, context),
      verdict: new Verdict(this.#body, context),
      fields: new FieldsPanel(this.#body, { ...context, onPick }),
      forecast: new ForecastPanel(this.#body, context),
      series: new SensorsPanel(this.#body, context),
      run: new RunPanel(this.#body, context),
      warnings: new Warnings(this.#body),
    };
  }

  #closePanels() {
    for (const panel of Object.values(this.#panels ?? {})) panel.close?.();
    this.#body.replaceChildren();
    this.#panels = null;
  }
}
