// A session in words: its state, whether to trust it, its numbers and its warnings.

import { element, setText } from "./dom.js";
import { number, sessionName, sessionTraits, timestamp } from "./format.js";
import { furthest, readingCount } from "./sensors.js";

const STATES = {
  connecting: () => "Connecting",
  waiting: ({ estimate }) => (estimate ? "Waiting for the next batch" : "Waiting for the first batch"),
  live: () => "Live",
  disconnected: () => "Disconnected. Trying again",
  error: ({ reason }) => `Error: ${reason}. Trying again`,
  gone: ({ session }) => (session ? "This session was deleted" : "There is no such session"),
};

/** What each warning means for the estimate, the gravest first. */
const MEANINGS = new Map([
  ["high_residual", "The readings and the estimate disagree"],
  ["underdetermined", "The readings do not determine the estimate"],
  ["low_beta", "The sensors are badly placed"],
  ["time_jump", "The clock has jumped"],
  ["model_changed", "The model has changed"],
]);
const MOST_NAMED = 4;

export class Heading {
  #name = element("h2");
  #traits = element("small");
  #status = element("span", { class: "status", role: "status" });

  constructor(parent) {
    parent.append(element("div", { class: "heading" }, this.#name, this.#status, this.#traits));
  }

  show(feed) {
    const { session, state } = feed;
    this.#status.dataset.state = state;
    setText(this.#status, STATES[state](feed));
    setText(this.#name, session ? sessionName(session) : "Session");
    setText(this.#traits, session ? `${sessionTraits(session)} · ${session.id}` : "");
  }
}

/** The verdict on the batch on show, beside its numbers. */
export class Verdict {
  #sensors;
  #headline = element("strong");
  #details = element("p");
  #unknowns;
  #card;
  #numbers;

  constructor(parent, { session, sensors, playhead }) {
    this.#unknowns = playhead.hasSpread ? 0 : session.spec.basis.dimension;
    this.#sensors = sensors;
    const key = playhead.hasSpread ? "uncertainty" : "beta";
    this.#numbers = [
      ["t", ({ t }) => timestamp(t)],
      [key, (batch) => number(batch[key])],
      ["residual", ({ residual }) => number(residual)],
      ["latency", (_, { latency }) => `${number(1000 * latency, 2)} ms`],
    ].map(([name, words]) => ({ name, words, node: element("dd", { "data-number": name }) }));
    const terms = this.#numbers.map(({ name, node }) => element("div", {}, element("dt", {}, name), node));
    const words = element("div", { id: "verdict" }, this.#headline, this.#details);
    this.#card = element("div", { class: "verdict card" }, words, element("dl", {}, ...terms));
    parent.append(this.#card);
  }

  show(batch, newest, standing) {
    for (const { words, node } of this.#numbers) setText(node, words(batch, newest));
    const { level, headline, details } = verdictOn(standing, this.#sensors, this.#unknowns);
    this.#card.dataset.level = level;
    setText(this.#headline, headline);
    setText(this.#details, details.join("\n"));
  }
}

/** `unknowns` is the number that each batch is fitted with alone, and 0 where earlier batches count too. */
function verdictOn({ batches, warnings, suspect, earlier, silent }, sensors, unknowns) {
  if (!batches.length) return { level: "", headline: "Fetching the last batches", details: [] };
  const span = batches.length === 1 ? "this batch" : `the last ${batches.length} batches`;
  const details = [...warnings].map(([code, { message, count }]) =>
    batches.length === 1 ? `${code}: ${message}` : `${code}, in ${count} of ${span}: ${message}`,
  );
  const outlier = warnings.has("high_residual") && !suspect.size && furthest(sensors, batches);
  if (outlier) details.push(`Furthest from the estimate: ${outlier.name}.`);
  const readingsIn = (batch) => sensors.reduce((sum, sensor) => sum + readingCount(batch, sensor), 0);
  const atLastTime = batches.filter(({ t }) => t === batches.at(-1).t);
  const readings = atLastTime.reduce((sum, batch) => sum + readingsIn(batch), 0);
  const lastWarned = [...earlier.values()].at(-1);
  const doubts = [
    silent.size && `No readings from ${namesOf(silent)}`,
    earlier.size && `Warned of ${namesOf(earlier.keys())} until t = ${timestamp(lastWarned)}`,
    readings && readings === unknowns && "With no more readings than unknowns, a bad sensor cannot show",
  ].filter(Boolean);
  const sentences = doubts.map((doubt) => `${doubt}.`);
  if (warnings.size) {
    const meaning = [...MEANINGS].find(([code]) => warnings.has(code))?.[1] ?? "The server warns";
    const headline = suspect.size ? `Check ${namesOf(suspect)}` : meaning;
    return { level: "bad", headline, details: [...details, ...sentences] };
  }
  const calm = `No warning in ${span}.`;
  if (doubts.length) return { level: "fair", headline: doubts[0], details: [...sentences.slice(1), calm] };
  return { level: "good", headline: "No sign of trouble", details: [`${calm} No sensor is silent.`] };
}

function namesOf(sensors) {
  const names = [...sensors].map(({ name }) => name);
  const rest = names.splice(MOST_NAMED);
  return names.join(", ") + (rest.length ? ` and ${rest.length} more` : "");
}

/** The latest warning of each code, over the whole run. */
export class Warnings {
  #list = element("ul");
  #none = element("p", { class: "note" }, "None so far.");

  constructor(parent) {
    const title = element("strong", {}, "Warnings");
    parent.append(element("div", { class: "warnings card" }, title, this.#list, this.#none));
  }

  show({ timeline, estimate }) {
    const items = [...timeline.warnings].map(([code, latest]) => warningItem(code, latest, estimate));
    if (items.map((item) => item.textContent).join("") !== this.#list.textContent) {
      this.#list.replaceChildren(...items);
    }
    this.#none.hidden = items.length > 0;
  }
}

function warningItem(code, { seq, t, message }, estimate) {
  const current = seq === estimate.seq;
  const when = current ? "now" : `last at t = ${timestamp(t)}`;
  const name = element("strong", {}, code);
  return element("li", { class: current ? "current" : "" }, name, ` (${when}): ${message}`);
}
