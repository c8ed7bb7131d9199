// A session in words: its state, its latest numbers and its warnings.

import { element, setText } from "./dom.js";
import { number, sessionName, sessionTraits, timestamp } from "./format.js";

const STATES = {
  connecting: () => "Connecting",
  waiting: ({ estimate }) => (estimate ? "Waiting for the next batch" : "Waiting for the first batch"),
  live: () => "Live",
  disconnected: () => "Disconnected. Trying again",
  error: ({ reason }) => `Error: ${reason}. Trying again`,
  gone: ({ session }) => (session ? "This session was deleted" : "There is no such session"),
};

const READINGS = {
  batch: ({ seq }) => String(seq),
  t: ({ t }) => timestamp(t),
  beta: ({ beta }) => number(beta),
  residual: ({ residual }) => number(residual),
  latency: ({ latency }) => `${number(1000 * latency, 2)} ms`,
  warnings: ({ warnings }) => warnings.map(({ code }) => code).join(", ") || "none",
};

export class Summary {
  #name = element("h2");
  #traits = element("small");
  #status = element("span", { class: "status", role: "status" });
  #values = Object.keys(READINGS).map((name) => [name, element("dd", { "data-reading": name })]);
  #warnings = element("ul");
  #noWarnings = element("p", { class: "note" }, "None so far.");

  heading = element("div", { class: "heading" }, this.#name, this.#status, this.#traits);
  readings = element(
    "dl",
    { class: "readings card" },
    ...this.#values.map(([name, value]) => element("div", {}, element("dt", {}, name), value)),
  );
  warnings = element(
    "section",
    { class: "warnings card" },
    element("strong", {}, "Warnings"),
    this.#warnings,
    this.#noWarnings,
  );

  show(feed) {
    const { session, estimate, state, timeline } = feed;
    this.#status.dataset.state = state;
    setText(this.#status, STATES[state](feed));
    setText(this.#name, session ? sessionName(session) : "Session");
    setText(this.#traits, session ? `${sessionTraits(session)} · ${session.id}` : "");
    this.readings.hidden = this.warnings.hidden = !estimate;
    if (!estimate) return;
    for (const [name, value] of this.#values) setText(value, READINGS[name](estimate));
    const items = [...timeline.warnings].map(([code, latest]) => warningItem(code, latest, estimate));
    if (items.map((item) => item.textContent).join("") !== this.#warnings.textContent) {
      this.#warnings.replaceChildren(...items);
    }
    this.#noWarnings.hidden = items.length > 0;
  }
}

function warningItem(code, { seq, t, message }, estimate) {
  const current = seq === estimate.seq;
  const when = current ? "now" : `last at t = ${timestamp(t)}`;
  const name = element("strong", {}, code);
  return element("li", { class: current ? "current" : "" }, name, ` (${when}): ${message}`);
}
