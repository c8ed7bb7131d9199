// A session's past in bounded memory. Estimates may be added in any order, and more than once.

import { modelTime } from "./clock.js";

const CAPACITY = 1200;

export class Timeline {
  /** By code, the latest of each warning: `{seq, t, message}`. */
  warnings = new Map();

  #spec;
  /** Each run of `#stride` batches is stood for by the one with the least beta, so that no dip is lost. */
  #runs = new Map();
  #stride = 1;
  #first = null;
  #last = null;

  constructor(spec) {
    this.#spec = spec;
  }

  get lastSeq() {
    return this.#last?.seq ?? 0;
  }

  add({ seq, t, positions, beta, residual, parameters, uncertainty, warnings }) {
    const row = { seq, time: modelTime(t, this.#spec), positions, beta, residual, parameters, uncertainty };
    if (seq === 1) this.#first = row;
    if (seq > this.lastSeq) this.#last = row;
    for (const { code, message } of warnings) {
      if (seq > (this.warnings.get(code)?.seq ?? 0)) this.warnings.set(code, { seq, t, message });
    }
    this.#keep(row);
    while (this.#runs.size > CAPACITY) {
      const rows = [...this.#runs.values()];
      this.#stride *= 2;
      this.#runs.clear();
      for (const kept of rows) this.#keep(kept);
    }
  }

  /** In order, and always with both ends. */
  rows() {
    const rows = [this.#first, ...this.#runs.values(), this.#last].filter(Boolean);
    return [...new Map(rows.map((row) => [row.seq, row])).values()].sort((a, b) => a.seq - b.seq);
  }

  #keep(row) {
    const run = Math.floor((row.seq - 1) / this.#stride);
    const rival = this.#runs.get(run);
    if (!rival || row.beta < rival.beta) this.#runs.set(run, row);
  }
}
